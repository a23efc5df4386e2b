"""What a particle filter gives besides a likelihood: whole paths, and the law of each row."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fitpop._core.arrays import Floats, Ints
from fitpop._core.limits import require_room
from fitpop.likelihood._particle_filter import Pass, Row, Weighed
from fitpop.likelihood._series import Series
from fitpop.model._expression import Expression
from fitpop.model._parser import Node
from fitpop.noise import LogNormal, NegativeBinomial, Normal

_SPREAD = Expression("the predicted spread", Node("name", (), "`spread"))


def traced(run: Pass, places: Ints) -> Floats:
    """For each member, the ancestors of one last particle, by column, place and member.

    The counts of flows are since the place before.
    """
    (members, particles), wanted = run.shape, set(places.tolist())
    require_room(members * particles * (len(run.plan.grid) + len(places) * run.counts.shape[2]))
    history: list[tuple[Ints | None, Floats | None]] = []
    for index in run:
        run.weigh_all(index)
        parents = run.resample()
        history.append((parents, run.swarm.runs.counts.copy() if index in wanted else None))
    chosen, found = particles * np.arange(members) + run.rng.integers(particles, size=members), []
    for parents, counts in reversed(history):
        if counts is not None:
            found.append(counts[chosen])
        chosen = chosen if parents is None else parents[chosen]
    path, states = np.array(found[::-1]).transpose(2, 0, 1), run.initial.shape[1]
    path[states:] = np.diff(path[states:], axis=1, prepend=0)
    return np.where(run.is_lost, np.nan, path)


def as_independent(run: Pass) -> list[tuple[Series, Floats, dict[str, Any]]]:
    """Each series with a noise model that has the mean and variance that the particles predict."""
    moments = [np.full((2, len(one.observed)), np.nan) for one in run.series]
    for index in run:
        for row in run.plan.rows[index]:
            weighed = run.weigh(row)
            if not run.is_lost[0]:
                moments[row.series][:, row.at] = _moments(run, row, weighed)
        run.resample()
    return [_with_law(one, *own) for one, own in zip(run.series, moments, strict=True)]


def _moments(run: Pass, row: Row, weighed: Weighed) -> Sequence[float]:
    series = run.series[row.series]
    assert series.noise is not None
    with np.errstate(all="ignore"):
        arguments = np.broadcast_arrays(weighed.mean, *series.spreads_at(weighed.known, row.at))
        # Some particles may give no observation at all, as one with no spread.
        is_sound = np.isfinite(series.noise._valid((*arguments[1:],))).all(axis=0) & (
            (arguments[0] >= 0) | (not series.noise.counts)
        )
        centres, *spreads = (argument[is_sound] for argument in arguments)
        drawn = series.noise._draw(run.rng, centres, *spreads)
        if isinstance(series.noise, LogNormal):
            centres, drawn = np.log(centres), np.log(drawn)
    weights = np.isfinite(drawn) * (1 if weighed.before is None else weighed.before[is_sound])
    mean = np.average(np.where(weights > 0, centres, 0), weights=weights)
    return mean, np.average(np.where(weights > 0, drawn - mean, 0) ** 2, weights=weights)


def _with_law(series: Series, mean: Floats, variance: Floats) -> tuple[Series, Floats, Any]:
    assert series.noise is not None
    law: Any = Normal(1)
    spread = np.sqrt(variance)
    if series.noise.counts:
        excess = np.maximum(variance - mean, 1e-12 * mean)
        law, spread = NegativeBinomial(1), np.where(mean > 0, mean**2 / (excess + 1e-300), 1.0)
    elif isinstance(series.noise, LogNormal):
        law, mean = LogNormal(1), np.exp(mean)
    return replace(series, noise=law, spreads=(_SPREAD,)), mean, {"`spread": spread}
