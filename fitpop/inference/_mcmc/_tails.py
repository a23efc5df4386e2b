"""What lies at the edges of a posterior: tails that never fall off, and bounds that cut it.

With a flat prior and no bound, a posterior may have infinite mass. Walkers would then run off to
values that overflow or are slow to solve, so such a side gets a fence far from the estimate.
"""

import numpy as np

from fitpop._arrays import Floats
from fitpop.fitting import Fit
from fitpop.inference._mcmc._density import Density
from fitpop.inference._mcmc._start import typical_sizes

# The fence, in typical sizes of the parameter.
_REACH = 1e4
# A tail matters if it would hold this share of the mass with a bound this many sizes away.
_MATTERS, _ANY_BOUND = 0.01, 1e6
_SIDES = ("lower", "upper")
_OUTWARD = np.array([[-1.0], [1.0]])


def fence_for(fit: Fit, density: Density) -> Floats:
    centre = np.clip(fit._x, density.lower, density.upper)
    sizes = np.maximum(typical_sizes(fit), np.abs(centre))
    return np.where(density.unlimited, centre + _OUTWARD * _REACH * sizes, density.fence)


def runaways(density: Density, points: Floats) -> list[str]:
    """A sentence for each parameter with walkers near its fence. `points` has a row a draw."""
    far = (points[:, None] * _OUTWARD > np.abs(density.fence) / 10).mean(axis=0) > _MATTERS
    names = density.objective.names
    found = {int(at): int(side) for side, at in np.argwhere(far & density.unlimited)}
    return [
        f"The posterior is improper, or nearly so: walkers ran off to {names[at]} = "
        f"{(points[:, at] * _OUTWARD[side]).max() * _OUTWARD[side, 0]:.2g}, and nothing holds "
        f"them. More steps will not help. {_advice(names[at], side)}"
        for at, side in found.items()
    ]


def plateaus(density: Density, points: Floats, log_density: Floats) -> tuple[list[str], list[str]]:
    """Look along each unlimited side, beyond where the walkers went, for a level density.

    Returns sentences on those that are high enough to matter, and then on those that are not.
    """
    peak, spread = points[log_density.argmax()], points.std(axis=0)
    serious, slight = [], []
    for side, at in np.argwhere(density.unlimited):
        name, reach = density.objective.names[at], density.fence[side, at] - peak[at]
        probes = np.tile(peak, (2, 1))
        probes[:, at] += reach * np.array([0.01, 0.1])
        near, far = density(probes) - log_density.max()
        # A tail that falls faster than 1/x has finite mass.
        if not far > near - np.log(10):
            continue
        width = abs(reach) / _REACH * _ANY_BOUND
        if far + np.log(width) > np.log(_MATTERS * spread[at] + 1e-300):
            serious.append(
                f"The posterior is improper: its density levels off as {name} "
                f"{('falls', 'grows')[side]}, at {_share(far)} of the peak, so the answer depends "
                f"on where {name} is cut off. More steps will not help. {_advice(name, side)}"
            )
        else:
            slight.append(name)
    if not slight:
        return serious, []
    names = ", ".join(dict.fromkeys(slight))
    return serious, [
        f"With a flat prior and no bound on {names}, the posterior is strictly improper: far "
        "from the peak its density levels off. That level is so low that the draws hold for any "
        "bound up to a million times the estimate. To make it proper, give a bound or a prior."
    ]


def cut_by_bounds(density: Density, points: Floats) -> list[str]:
    """A sentence for each bound that many draws lie against. Zero is taken as a true limit."""
    objective = density.objective
    bounds = np.array([objective.lower, objective.upper])
    quartiles = np.quantile(points, [0.25, 0.75], axis=0)
    near = np.abs(points[:, None] - bounds) < 0.1 * (quartiles[1] - quartiles[0])
    return [
        f"The posterior of {objective.names[at]} reaches its {_SIDES[side]} bound, "
        f"{bounds[side, at]:g}, so its interval depends on that bound. Widen the bound, unless it "
        "is a true limit."
        for side, at in np.argwhere((near.mean(axis=0) > _MATTERS) & (bounds != 0))
    ]


def _share(log_share: float) -> str:
    return f"{np.exp(min(log_share, 700)):.1g} times the height"


def _advice(name: str, side: int) -> str:
    return f"Give {name} a prior or {('a lower', 'an upper')[side]} bound, or fix it."
