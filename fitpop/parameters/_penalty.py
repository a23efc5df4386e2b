"""What a fit adds to the data's objective: random effects, and priors."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from fitpop._core.arrays import Floats, Ints
from fitpop.parameters._priors import Prior


@dataclass(frozen=True, eq=False)
class RandomEffect:
    """Differences `x[first] - x[second]` that are taken to be normal, with one unknown sd.

    Attributes:
        rank: How many of them are independent.
        usual_sd: Where the search for the sd starts.
        given_sd: The sd, if the user has set it.
    """

    first: Ints
    second: Ints
    rank: int
    usual_sd: float
    given_sd: float | None = None
    is_curve: bool = False
    scale: ClassVar[str] = ""

    def scaled(self, x: Floats) -> tuple[Floats, Floats]:
        """The parameters on the scale of the differences, and their slopes there."""
        return x, np.ones(x.shape)

    def natural(self, scaled: Floats) -> Floats:
        return scaled

    def differences(self, x: Floats) -> Floats:
        """For a vector, or for one in each row."""
        return self.scaled(x[..., self.first])[0] - self.scaled(x[..., self.second])[0]

    def cost_of(self, sd: Any, observations: int) -> tuple[Any, Any]:
        """What an sd adds to minus the log-density, and the slope of that by its logarithm.

        A weak prior keeps a curve's sd from 0, where it would claim never to change. With about as
        many coefficients as `observations`, it also keeps the curve from passing through them all.
        """
        if not self.is_curve or self.given_sd:
            return self.rank * np.log(sd), self.rank
        ratio, crowding = (sd / self.usual_sd) ** 2, 2 * min(self.rank / observations, 1) ** 2
        cost = (self.rank - 1) * np.log(sd) + (1 + crowding) * np.log1p(ratio) / 2
        return cost, self.rank - 1 + (1 + crowding) * ratio / (1 + ratio)

    def jacobian(self, x: Floats, is_dense: bool) -> Any:
        rows, shape = np.arange(len(self.first)), (len(self.first), len(x))
        slopes = np.append(self.scaled(x[self.first])[1], -self.scaled(x[self.second])[1])
        places = np.append(rows, rows), np.append(self.first, self.second)
        if not is_dense:
            from scipy.sparse import csr_array

            return csr_array((slopes, places), shape=shape)
        matrix = np.zeros(shape)
        matrix[places] = slopes
        return matrix


class Errors(RandomEffect):
    """The values `x[first]` themselves, around zero."""

    def differences(self, x: Floats) -> Floats:
        return x[..., self.first]

    def jacobian(self, x: Floats, is_dense: bool) -> Any:
        from scipy.sparse import eye_array

        matrix = eye_array(len(x), format="csr")[self.first]
        return matrix.toarray() if is_dense else matrix


@dataclass(frozen=True, eq=False)
class LogEffect(RandomEffect):
    scale = " in logarithms"

    def scaled(self, x: Floats) -> tuple[Floats, Floats]:
        with np.errstate(all="ignore"):
            return np.log(x), 1 / x

    def natural(self, scaled: Floats) -> Floats:
        return np.exp(scaled)


@dataclass(frozen=True, eq=False)
class LogitEffect(RandomEffect):
    scale = " in logits"

    def scaled(self, x: Floats) -> tuple[Floats, Floats]:
        with np.errstate(all="ignore"):
            return np.log(x / (1 - x)), 1 / (x * (1 - x))

    def natural(self, scaled: Floats) -> Floats:
        return np.asarray(special.expit(scaled))


class Tilt(NamedTuple):
    """A `slope` at the point `at`, which levels off beyond a `width`; and a spring to `at`."""

    at: Floats
    slope: Floats
    width: Floats
    stiffness: Floats

    def value(self, x: Floats) -> Any:
        move = x - self.at
        return (
            self.slope * self.width * np.tanh(move / self.width) + self.stiffness * move**2 / 2
        ).sum(axis=-1)

    def gradient(self, x: Floats) -> Floats:
        move = x - self.at
        return np.asarray(
            self.slope * (1 - np.tanh(move / self.width) ** 2) + self.stiffness * move
        )


@dataclass(frozen=True, eq=False)
class Penalty:
    """The sum over effects of `weight` times their squared distance from `centres`.

    Attributes:
        unit: What a unit of log-likelihood is worth in the objective, if a marginal fit has set it.
        tilt: What stands in for the rest of the marginal likelihood, near its optimum.
    """

    effects: Sequence[RandomEffect]
    weights: Floats
    centres: Sequence[Floats | float]
    unit: float | None = None
    tilt: Tilt | None = None

    @classmethod
    def of(cls, effects: Sequence[RandomEffect], sds: Sequence[float], unit: float) -> "Penalty":
        """`unit` is what one unit of log-likelihood is worth in the objective."""
        return cls(effects, unit / (2 * np.square(sds)), [0.0] * len(effects))

    @property
    def rank(self) -> int:
        return sum(effect.rank for effect in self.effects)

    def value(self, x: Floats) -> Any:
        """For a vector, or for one in each row."""
        parts = zip(self.effects, self.weights, self.centres, strict=True)
        value = sum(w * np.square(e.differences(x) - centre).sum(axis=-1) for e, w, centre in parts)
        return value + self.tilt.value(x) if self.tilt else value

    def squares(self, x: Floats) -> Floats:
        """For each effect, its sum of squares."""
        pairs = zip(self.effects, self.centres, strict=True)
        return np.array([np.square(one.differences(x) - centre).sum() for one, centre in pairs])

    def slopes(self, x: Floats, is_dense: bool = True) -> tuple[Floats, Any]:
        """The gradient and the Gauss-Newton matrix."""
        gradient: Any = self.tilt.gradient(x) if self.tilt else 0.0
        curvature: Any = 0
        for effect, weight, centre in zip(self.effects, self.weights, self.centres, strict=True):
            jacobian = effect.jacobian(x, is_dense)
            gradient = gradient + 2 * weight * ((effect.differences(x) - centre) @ jacobian)
            curvature = curvature + 2 * weight * (jacobian.T @ jacobian)
        return gradient, curvature

    def log_jacobian(self, x: Floats) -> Any:
        """What turns the effects' normal density on their own scale into a density of `x`."""
        return sum(np.log(e.scaled(x[..., e.first])[1]).sum(axis=-1) for e in self.effects)

    def perturbed(self, x: Floats, sds: Iterable[float], rng: np.random.Generator) -> "Penalty":
        """Centred on a draw around `x`, so that refits to simulated data scatter as the posterior.

        This is the same as drawing new effects. Without it, refits would be smoothed twice.
        """
        pairs = zip(self.effects, sds, strict=True)
        return replace(self, centres=[rng.normal(e.differences(x), sd) for e, sd in pairs])


@dataclass(frozen=True, eq=False)
class PriorTerm:
    """Minus the log of the priors' density, less its value at `anchor`."""

    priors: Mapping[int, Prior]
    anchor: Floats

    def value(self, x: Floats) -> Any:
        """For a vector, or for one in each row."""
        points, total = np.vstack([self.anchor, x]), np.zeros(1 + len(np.atleast_2d(x)))
        for at, prior in self.priors.items():
            total += prior.within_support(points[:, at])
        return (total[0] - total[1:]).reshape(x.shape[:-1])

    def slopes(self, x: Floats) -> tuple[Floats, Floats]:
        """The gradient, and the curvature's diagonal where it is positive, by differences."""
        gradient, curvature = np.zeros((2, len(x)))
        for at, prior in self.priors.items():
            step = 1e-4 * min(prior.width, max(x[at] - prior.lower, prior.upper - x[at]))
            room = min(x[at] - prior.lower, prior.upper - x[at])
            step = min(step, 1e-4 * room) if room > 1e-4 * step else step * 1e-2
            middle = np.clip(x[at], prior.lower + step, prior.upper - step)
            behind, here, ahead = prior.within_support(middle + step * np.array([-1, 0, 1]))
            gradient[at] = (behind - ahead) / (2 * step)
            curvature[at] = max((2 * here - ahead - behind) / step**2, 0)
        return gradient, curvature
