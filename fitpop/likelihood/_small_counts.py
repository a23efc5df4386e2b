"""Whether a fitted population is large enough for the linear-noise approximation."""

import numpy as np

from fitpop._core.arrays import Floats
from fitpop._core.display import first_few, number
from fitpop.analysis._infection import dying_out
from fitpop.model._model import Model

# Nearly every outbreak begins and ends with a few cases, which does little harm. One that never
# reaches the first number does, and so does a fall to the second from which it must recover.
_LEAST_PEAK, _LEAST_TROUGH = 20, 3


def doubts_on_counts(model: Model, states: Floats) -> tuple[str, ...]:
    """`states` holds the filtered means, by state and time."""
    names = dying_out(model) or list(model.states)
    counts = states[[model.states.index(name) for name in names]].sum(axis=0)
    what = " + ".join(names) if len(names) < 5 else f"the sum of {first_few(names, 3)}"
    is_large = counts >= _LEAST_PEAK
    if not is_large.any():
        fault = f"{what} never passes {number(counts.max(), 2)}"
        units = " If the states are shares or amounts, state them as numbers of individuals."
    else:
        first, last = np.flatnonzero(is_large)[[0, -1]]
        if (least := counts[first : last + 1].min()) >= _LEAST_TROUGH:
            return ()
        fault, units = f"{what} falls to {number(least, 2)} between two peaks", ""
    return (
        f"The counts are too small for the linear-noise approximation: {fault}, where single "
        "events and extinction matter. The estimates and intervals are rough. Fit with "
        f"fp.Gillespie() or fp.EulerMultinomial(step), which follow each individual.{units}",
    )
