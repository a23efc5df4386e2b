"""Where the walkers start: around each peak of the posterior that the fit leads to."""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from fitpop._core.arrays import Floats
from fitpop._core.errors import SettingError, SolverError
from fitpop.fitting import Fit, quiet_fit
from fitpop.inference._mcmc.density import Density, TransformedDensity

_MOST_PEAKS = 8
# A peak with less than this share of the heaviest one's mass gets no ensemble.
_SLIGHT = 0.01
# Walkers start wider than the posterior, so that their agreement means something.
_OVERDISPERSION = 1.5


class _Peak(NamedTuple):
    """A mode in the free coordinates. `root` times a standard normal has its covariance."""

    u: Floats
    log_value: float
    root: Floats

    @property
    def log_mass(self) -> float:
        return self.log_value + float(np.linalg.slogdet(self.root)[1])


class _Peaks(TransformedDensity):
    """For a density with given spreads. Over all spreads, it is infinite where groups agree."""

    def climb(self, u: Floats) -> _Peak | None:
        """Gauss-Newton steps. The fit knew nothing of the priors, so the peak may be far off."""
        log_value = float(self.log_densities(u[None])[0])
        if math.isinf(log_value):
            return None
        for _ in range(100):
            gradient, root = self._around(u)
            step = root @ (root.T @ gradient)
            # Long steps would try values at which the model is slow to solve.
            step /= max(1, np.abs(step / self.units).max())
            trials = u + step * 0.5 ** np.arange(12)[:, None]
            log_densities = self.log_densities(trials)
            if not log_densities.max() > log_value + 1e-3:
                break
            u, log_value = trials[log_densities.argmax()], float(log_densities.max())
        return _Peak(u, log_value, root)

    def scatter(self, peak: _Peak, count: int, rng: np.random.Generator) -> Floats:
        """Parameters around a peak. One that falls far down its side is drawn back up."""
        offsets = _OVERDISPERSION * rng.standard_normal((count, len(peak.u))) @ peak.root.T
        floor = peak.log_value - 2 * len(peak.u) - 10
        low = np.arange(count)
        for _ in range(60):
            low = low[self.log_densities(peak.u + offsets[low]) < floor]
            if not low.size:
                break
            offsets[low] /= 2
        return self.coordinates.natural(peak.u + offsets)[0]

    def _around(self, u: Floats) -> tuple[Floats, Floats]:
        """The gradient of the log-density, and a root of the inverse of its curvature."""
        here = self.slopes(u, curved=True)
        gradient, curvature = here.gradient, here.curvature
        for matrix, weight in zip(self.pooling(), self.density.pooling.weights, strict=True):
            gradient, curvature = (
                gradient - 2 * weight * matrix @ u,
                curvature + 2 * weight * matrix,
            )
        norms = 1 / np.sqrt(curvature.diagonal())
        values, vectors = np.linalg.eigh(curvature * np.outer(norms, norms))
        return gradient, norms[:, None] * vectors / np.sqrt(np.maximum(values, 1e-14))


def typical_sizes(fit: Fit) -> Floats:
    """For each parameter, the size of its estimate, its start or its standard error."""
    errors = np.nan_to_num(np.sqrt(fit._covariance.diagonal()))
    objective = fit._objective
    lacking = np.isin(objective.names, fit.at_bounds) | (not fit.converged)
    if lacking.any() and not objective.by_particles:
        # Without a standard error, take the distance that costs one unit of log-likelihood.
        local, unit = objective.linearise(fit._x), objective.unit(fit.objective)
        steepness = np.abs(local.gradient) / unit + np.sqrt(local.curvature.diagonal() / unit)
        longest = np.maximum(100 * np.abs(objective.start), 1)  # On a plateau it has no end.
        errors[lacking] = (1 / np.fmax(steepness, 1 / longest))[lacking]
    sizes = np.max([np.abs(fit._x), np.abs(objective.start), errors], axis=0)
    return np.where(sizes > 0, sizes, 1.0)


def starting_positions(
    fit: Fit, density: Density, ensembles: int, walkers: int, seed: int
) -> Floats:
    """By ensemble, walker and parameter. Rival peaks get ensembles of their own.

    If walkers cannot pass between those peaks, the ensembles will disagree, and R-hat says so.
    """
    sds = [max(fit.spread[one.name], one.effect.usual_sd / 10) for one in density.spreads]
    transformed = _Peaks(density.given(np.array(sds)), typical_sizes(fit))
    with np.errstate(all="ignore"):
        climbed = [transformed.climb(transformed.enter(x)) for x in _candidates(fit, density)]
        found = sorted(filter(None, climbed), key=lambda peak: -peak.log_mass)
        if not found:
            raise SettingError(
                "The posterior is zero at the fit and at the centre of the priors: the model "
                "fails there, or a prior rules it out. Check the priors against the estimates."
            )
        peaks: list[_Peak] = []
        for peak in found:
            distances = [np.linalg.norm(np.linalg.solve(p.root, peak.u - p.u)) for p in peaks]
            if min(distances, default=2) > 1 and peak.log_mass > found[0].log_mass + np.log(
                _SLIGHT
            ):
                peaks.append(peak)
        rng = np.random.default_rng([seed, 0])
        return np.array(
            [transformed.scatter(peaks[at % len(peaks)], walkers, rng) for at in range(ensembles)]
        )


def _candidates(fit: Fit, density: Density) -> list[Floats]:
    """The estimate, the other optima that searches found, and the centre of the priors."""
    searches = list(fit.starts)
    if not fit.converged:
        # Walkers that start on a plateau could agree there and never see the real peak.
        budget = 50 * (len(fit.params) + 1)
        with contextlib.suppress(SolverError):
            more = quiet_fit(fit.problem, starts=16, seed=fit.seed, max_evaluations=budget)
            searches += more.starts
    ends = [one for one in searches if math.isfinite(one.objective)]
    ends.sort(key=lambda one: one.objective)
    distinct: dict[tuple[str, ...], Floats] = {}
    for params in (fit.params, *(one.params for one in ends)):
        rounded = tuple(f"{value:.3g}" for value in params.values())
        distinct.setdefault(rounded, np.array(list(params.values())))
    points = list(distinct.values())[:_MOST_PEAKS]
    if density.priors:
        points.append(fit._x)
        for index, prior in density.priors.items():
            points[-1][index] = prior.typical
    return points
