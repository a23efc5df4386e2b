"""What a user says of the time from an event to its report."""

import functools
import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy import special

from fitpop._core import limits
from fitpop._core.arrays import Floats
from fitpop._core.errors import SettingError, positive_number, real_number, shorten
from fitpop.parameters._param import Param


@dataclass(frozen=True)
class Delay:
    """The time from an event to its report: `Delay(3, 2)`, `Delay(distribution)` or by `weights`.

    Args:
        mean: Of a gamma distribution, in the model's unit of time: a number, a `Param`, or an
            expression of parameters. A delay of another shape works out its own `mean` and `sd`.
        sd: Likewise. With 0, every report takes the same time.
        distribution: A frozen `scipy.stats` distribution, which may also be given first.
        weights: Of a delay of 0, 1, 2 and so on. They are divided by their sum.
        stderr: For weights that are estimates, the standard error of the share that is reported
            within each of those delays. `tables.reporting_delay` gives it, and a fit allows for it.
    """

    mean: Any = None
    sd: float | str | Param | None = None
    _: KW_ONLY
    distribution: Any = None
    weights: Sequence[float] | None = None
    stderr: Sequence[float] | None = None

    def __post_init__(self) -> None:
        keep = vars(self).update
        if hasattr(self.mean, "cdf") and self.distribution is None:
            keep(distribution=self.mean, mean=None)
        for name in ("weights", "stderr"):
            if (given := getattr(self, name)) is not None:
                keep({name: _shares(name, given)})
        if self.stderr is not None and len(self.stderr) != len(self.weights or ()):
            raise SettingError("The stderr of a delay needs weights, and one value for each.")
        if self.weights is None and self.distribution is None:
            if not isinstance(self.mean, str | Param):
                positive_number("The mean of a delay", self.mean)
            if (
                not isinstance(self.sd, str | Param)
                and real_number("The sd of a delay", self.sd) < 0
            ):
                raise SettingError(f"The sd of a delay must be 0 or more, not {shorten(self.sd)}.")
            return
        lags, masses = self._table
        mean = float(masses @ lags)
        own = {"mean": mean, "sd": math.sqrt(masses @ (lags - mean) ** 2)}
        # A copy comes with the mean and the sd that were worked out.
        if (self.weights and self.distribution) or any(
            (given := getattr(self, name)) is not None
            and not (isinstance(given, float) and math.isclose(given, value, rel_tol=1e-6))
            for name, value in own.items()
        ):
            raise SettingError("A delay has a mean and an sd, or a distribution, or weights.")
        keep(own)
        if self.distribution and not np.any(lags % 1) and lags[-1] < 1e5:
            keep(distribution=None, weights=tuple(np.bincount(lags.astype(int), masses).tolist()))

    @functools.cached_property
    def _table(self) -> tuple[Floats, Floats]:
        """Lags and the share of each. A continuous distribution is cut into 4,000 quantiles."""
        if self.weights is not None:
            return np.arange(float(len(self.weights))), np.divide(self.weights, sum(self.weights))
        law, shares = self.distribution, special.ndtr(np.linspace(-6.5, 6.5, 8001))
        try:
            lags = np.asarray((getattr(law, "ppf", None) or law.icdf)(shares[1::2]), float)
            is_sound = np.isfinite(lags).all() and bool(law.cdf(-1e-12) < 1e-6)
        except (TypeError, ValueError, AttributeError):
            is_sound = False
        if not is_sound:
            raise SettingError(
                "A delay needs a distribution with all its parameters and no values below 0, such "
                "as scipy.stats.lognorm(0.5, scale=5)."
            )
        is_discrete = 2 * len(np.unique(lags)) < len(lags)
        masses = (
            np.diff(law.cdf(np.unique(lags)), prepend=0) if is_discrete else np.diff(shares[::2])
        )
        return (np.unique(lags) if is_discrete else lags).clip(min=0), masses / masses.sum()


def _shares(name: str, given: Any) -> tuple[float, ...]:
    listed = given if np.iterable(given) and not isinstance(given, str | dict) else [-1]
    listed = limits.listed(f"{name} of a delay", listed)
    shares = tuple(real_number(f"One of the {name} of a delay", one) for one in listed)
    if min(shares, default=-1) < 0 or (name == "weights" and not any(shares)):
        raise SettingError(
            f"The {name} of a delay are a list of numbers from 0 up, such as [0.2, 0.5, 0.3], "
            f"not {shorten(given)}."
        )
    return shares


class DelayError(Param):
    """A standard normal error of an estimated delay. Its prior always counts."""
