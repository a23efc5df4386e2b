"""Checks that chains cannot make: an improper posterior, unvisited mass, and bounds that cut.

They are fitpop's own heuristics. A side with no bound and no proper prior is truncated far from
the estimate, since walkers could diverge there. The posterior is called improper if over
1% of draws pass a tenth of that limit, or if far out its density falls more slowly than 1/x and
would hold 1% of the mass. Mass beyond the draws is estimated by uniform Monte Carlo integration.
"""

import numpy as np

from fitpop._core.arrays import Bools, Floats
from fitpop.fitting import Fit, gauss_newton, search
from fitpop.inference._mcmc.density import Density
from fitpop.inference._mcmc.start import typical_sizes
from fitpop.likelihood import Objective

# Where a side is truncated, in typical sizes of the parameter; less for a rate that runs off.
_LIMIT, _SHORT_LIMIT = 1e4, 30
# A tail matters if it holds this share of the mass.
_LEAST_MASS = 0.01
_ROUNDING = 1e-13
# How many points look for mass that the walkers missed, and the share of it that is a fault.
_PROBES, _UNVISITED_MASS = 256, 0.05
_SIDES = ("lower", "upper")
_OUTWARD = np.array([[-1.0], [1.0]])


def support_for(fit: Fit, density: Density) -> Floats:
    """By side and parameter, the bound, or else a value far beyond any that the data suggest."""
    centre, outward = np.clip(fit._x, density.lower, density.upper), _outward_sizes(fit, density)
    reach, log_value = np.full(outward.shape, _LIMIT), density(centre[None])[0]
    for side, at in np.argwhere(density.unlimited):
        # Walkers need not go all the way to show a high plateau, where each solve may be stiff.
        if _is_rate(density, at) and np.isfinite(log_value):
            level = _tail_log_density(density, centre, at, outward[side, at])
            reach[side, at] = _SHORT_LIMIT if level > log_value + np.log(1e-3) else _LIMIT
    return np.where(density.unlimited, centre + reach * outward, density.support)


def _outward_sizes(fit: Fit, density: Density) -> Floats:
    centre = np.clip(fit._x, density.lower, density.upper)
    return np.asarray(_OUTWARD * np.maximum(typical_sizes(fit), np.abs(centre)))


def _is_rate(density: Density, at: int) -> bool:
    """Whether it is in the model itself: as a parameter, a curve's level or a group's value."""
    layout, rates = density.objective.layout, set()
    for part in density.objective.parts:
        predictor = part.objective.predictor
        for name in predictor.model.parameters:
            own = predictor.curves[name].scalars if name in predictor.curves else [name]
            rates |= {part.names.get(one) for one in own} | {name} & layout.pooled.keys()
    return layout.names[at] in rates


def runaways(density: Density, points: Floats) -> list[str]:
    """Walkers that near a truncation, or shrink to a point. `points` has a row a draw."""
    far = (points[:, None] * _OUTWARD > np.abs(density.support) / 10).mean(axis=0) > _LEAST_MASS
    names = density.objective.names
    found = {int(at): int(side) for side, at in np.argwhere(far & density.unlimited)}
    sentences = [
        f"The posterior is improper, or nearly so: walkers ran off to {names[at]} = "
        f"{(points[:, at] * _OUTWARD[side]).max() * _OUTWARD[side, 0]:.2g}, and nothing holds "
        f"them. More steps will not help. {_advice(names[at], side)}"
        for at, side in found.items()
    ]
    low, high = np.quantile(points, [0.05, 0.95], axis=0)
    for at in np.flatnonzero(high - low <= _ROUNDING * np.abs(high))[:1]:
        sentences.append(
            f"The posterior is improper, or too narrow to sample: the walkers shrank onto "
            f"{names[at]} = {high[at]:g}. If the model passes through every value, fix the "
            "noise's scale or give it a lower bound."
        )
    return sentences


def plateaus(
    fit: Fit, density: Density, points: Floats, log_density: Floats
) -> tuple[list[str], list[str]]:
    """Look along each unlimited side, beyond where the walkers went, for a level density.

    Returns sentences on those that matter within the support, and then on those that do not.
    """
    peak, spread = points[log_density.argmax()], points.std(axis=0)
    outward, serious, slight = _outward_sizes(fit, density), [], []
    for side, at in np.argwhere(density.unlimited):
        name, size = density.objective.names[at], outward[side, at]
        level = _tail_log_density(density, peak, at, size) - log_density.max()
        if level == -np.inf:
            continue
        # How many sizes of the plateau would weigh enough to matter.
        sizes = _LEAST_MASS * spread[at] / abs(size) * np.exp(np.clip(-level, -50, 50))
        if sizes < _LIMIT:
            serious.append(
                f"The posterior is improper: its density levels off as {name} "
                f"{('falls', 'grows')[side]}, at {np.exp(min(level, 50)):.1g} times its height at "
                f"the peak, so the answer depends on where {name} is cut off. More steps will not "
                f"help. {_advice(name, side)}"
            )
        else:
            bound = peak[at] + size * min(sizes, 100 * _LIMIT)
            slight.append(f"{name} {'><'[side]} {bound:.0e}")
    if not slight:
        return serious, []
    return serious, [
        "With a flat prior and no bound, the posterior is strictly improper: far from the peak "
        "its density levels off. That level is so low that the intervals hold for any bounds "
        f"within {', '.join(slight)}. To make it proper, give such bounds, or priors."
    ]


def _tail_log_density(density: Density, peak: Floats, at: int, size: float) -> float:
    """The log-density far along one parameter, or −inf if it falls faster there than 1/x.

    The other parameters stay at the peak, or are refitted if that is higher: an SEIR model with
    an instant onset fits well, but only with other rates.
    """
    # A model is slow to solve at extreme rates, but noise can be scored at any spread.
    refit_at, *distances = (30, 1e2, 1e3) if _is_rate(density, at) else (1e5, 1e5, 1e6)
    start = peak.copy()
    start[at] += size * refit_at
    lower, upper = np.clip(peak + _OUTWARD * 10 * np.abs(peak), *density.support)
    lower[at] = upper[at] = start[at]
    objective = density.objective
    if _is_exact_chance(density) and not any(
        objective.names[at] in one.spread_names for one in objective.series
    ):
        return -np.inf
    refit = start
    if not objective.by_particles:
        refit = search(
            objective, start, gauss_newton, budget=20, goal=0.1, limits=(lower, upper)
        ).local.x
    probes = np.repeat([start, refit], 2, axis=0)
    probes[:, at] = peak[at] + size * np.tile(distances, 2)
    pairs = density.truncated(np.array([density.lower, density.upper]))(probes).reshape(2, 2)
    near, far = pairs[pairs[:, 1].argmax()]
    return float(far) if far > near - np.log(10) else -np.inf


def _is_exact_chance(density: Density) -> bool:
    """Whether runs go one event at a time, so that one at extreme values might never end."""
    return density.objective.by_particles and density.objective.solver._step is None


def unvisited(density: Density, points: Floats, log_density: Floats, seed: int) -> list[str]:
    """Weigh what lies beyond the draws, from points scattered over the bounds.

    A wide, low plateau can outweigh a narrow peak that walkers never leave. The estimate is
    unbiased, so it seldom reaches a share that is far above the true one.
    """
    if density.objective.layout.effects:
        return []  # No scattered point is smooth, or has groups that are alike.
    if _is_exact_chance(density):
        return []
    centre, spread = points.mean(axis=0), points.std(axis=0)
    size = np.abs(centre) + spread
    reach = np.where(np.isfinite([density.lower, density.upper]), 100, 10) * size
    low, high = np.clip(centre + _OUTWARD * reach, *density.support)
    probes = np.random.default_rng([seed, 3]).uniform(low, high, (_PROBES, len(centre)))
    values, vectors = np.linalg.eigh(np.atleast_2d(np.corrcoef(points, rowvar=False)))
    whiten = vectors / np.sqrt(np.maximum(values, 1e-14)) / spread[:, None]
    radius = np.linalg.norm((points - centre) @ whiten, axis=1).max()
    probes = probes[np.linalg.norm((probes - centre) @ whiten, axis=1) > radius]
    # No distribution has more entropy than the normal, so this does not understate the mass.
    entropy = len(centre) / 2 * (1 + np.log(2 * np.pi)) - np.linalg.slogdet(whiten)[1]
    log_densities = density(probes) + np.log(high - low).sum() - np.log(_PROBES)
    beyond = np.logaddexp.reduce(log_densities, initial=-np.inf)
    if not beyond - log_density.mean() - entropy > np.log(_UNVISITED_MASS):
        return []
    example = zip(density.objective.names, probes[log_densities.argmax()], strict=True)
    return [
        "Part of the posterior lies where no walker went, as at "
        f"{', '.join(f'{name} = {value:.3g}' for name, value in example)}. Fit with more starts, "
        "or rule that region out by bounds or priors."
    ]


def against_bounds(objective: Objective, points: Floats) -> Bools:
    """By draw, side and parameter, whether it lies by a bound. Zero is taken as a true limit."""
    bounds = np.array([objective.lower, objective.upper])
    quartiles = np.quantile(points, [0.25, 0.75], axis=0)
    near = np.abs(points[:, None] - bounds) < 0.1 * (quartiles[1] - quartiles[0])
    return np.asarray(near & (bounds != 0))


def cut_by_bounds(density: Density, points: Floats) -> list[str]:
    """A sentence for each bound that many draws lie against."""
    objective = density.objective
    bounds = np.array([objective.lower, objective.upper])
    return [
        f"The posterior of {objective.names[at]} reaches its {_SIDES[side]} bound, "
        f"{bounds[side, at]:g}, so its interval depends on that bound. Widen the bound, unless it "
        "is a true limit."
        for side, at in np.argwhere(against_bounds(objective, points).mean(axis=0) > _LEAST_MASS)
    ]


def _advice(name: str, side: int) -> str:
    return f"Give {name} a prior or {('a lower', 'an upper')[side]} bound, or fix it."
