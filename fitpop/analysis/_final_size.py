"""How many an epidemic infects in all."""

from dataclasses import dataclass

import numpy as np

from fitpop._arrays import Bools, Floats
from fitpop._errors import ModelError, require_known
from fitpop.analysis._field import Field, quantity
from fitpop.analysis._infection import contagions
from fitpop.analysis._journey import RESTS, Journey, is_forced
from fitpop.analysis._measure import Answer, Measure, no_reasons
from fitpop.model._model import Model
from fitpop.solvers._inputs import Values, member_arrays


@dataclass(frozen=True, eq=False, repr=False)
class FinalSize(Measure):
    """How those who were susceptible at the start divide in the end, in the states' units."""

    infections: Answer
    never_infected: Answer


def final_size(
    model: Model,
    params: Values | None = None,
    initial: Values | None = None,
    *,
    susceptible: str = "S",
) -> FinalSize:
    """Run an epidemic to its end, and count the infections and those who escape.

    Those who leave `susceptible` in another way than by contact, as by vaccination, count as
    never infected. There is no final size where births or lost immunity replenish that state.
    """
    values, start, has_arrays = member_arrays(model, params, initial)
    require_known("state", [susceptible], model.states)
    if is_forced(model):
        raise ModelError(
            f"The rates of {model.name} never stop changing, so its end cannot be recognised. "
            "Use fp.simulate up to a time of your choice."
        )
    column = model.states.index(susceptible)
    reasons, escaped = no_reasons(len(start)), np.full(len(start), np.nan)
    replenished = _replenished(Field(model, values), start, susceptible)
    reasons[replenished] = f"No final size: {susceptible} is replenished."
    if not replenished.all():
        closed, infections = ~replenished, contagions(model)
        exits = [f for f in model._flows if susceptible in f.sources and f not in infections]
        watched = quantity(model, susceptible, "susceptible")
        counted = tuple(flow.name for flow in exits)
        journey = Journey(Field(model, values[closed]), start[closed], watched, None, counted)
        reasons[closed] = journey.finish().troubles(has_arrays)
        ends = journey.climbers.states
        left = ends[:, len(model.states) :] @ [-flow.changes[susceptible] for flow in exits]
        # What is still falling by orders of magnitude when all is at rest is bound for zero.
        stayed = np.where(journey.moved[:, column] > 100 * ends[:, column], 0, ends[:, column])
        escaped[closed] = np.where(journey.fate == RESTS, stayed + left, np.nan)
        reasons[np.isnan(escaped) & (reasons == "")] = "No final size: the run cycles for ever."
    heading = f"Final size in {model.name}"
    return FinalSize._of(heading, has_arrays, reasons, start[:, column] - escaped, escaped)


def _replenished(field: Field, start: Floats, susceptible: str) -> Bools:
    """Whether anything adds to the state, when it or the others are full or nearly empty."""
    model = field.model
    gains = [flow.rate for flow in model._flows if flow.changes.get(susceptible, 0) > 0]
    gains += [model._rates[susceptible]] if model.equations else []
    switches = [time.evaluate(field.named(start)) for time in model._switch_times]
    times = [0.0, *(np.nextafter(at, side) for at in switches for side in (-np.inf, np.inf))]
    share = start.sum(axis=1, keepdims=True) / len(model.states)
    is_it = np.array(model.states) == susceptible
    found = np.zeros(len(start), dtype=bool)
    for own, others in ((0, 1), (1e-9, 1e-9), (1e-9, 1), (1, 0), (1, 1)):
        for time in times:
            values = field.named(share * np.where(is_it, own, others), time)
            for gain in gains:
                found |= gain.evaluate(values) > 0
    return found
