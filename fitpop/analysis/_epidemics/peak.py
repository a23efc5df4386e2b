"""The highest point of a run, and the immunity that keeps it under a capacity."""

from dataclasses import dataclass

import numpy as np

from fitpop._core.arrays import Bools, Floats, Ints
from fitpop._core.doubts import Doubt, warn
from fitpop._core.errors import SettingError, positive_number, require_known
from fitpop._core.limits import require_room
from fitpop.analysis._epidemics.infection import exposed_states, prevalence
from fitpop.analysis._field import Field
from fitpop.analysis._inputs import from_t0, quantity
from fitpop.analysis._measure import Answer, Measure, no_reasons, unless
from fitpop.analysis._orbits.long_run import CYCLES, REST_TOLERANCE, RESTS, TIME_UP, LongRun
from fitpop.model import Expression, Model
from fitpop.solvers import FixedStep, ModelOrFit, Values, member_arrays, simulate

_SCANNED_SHARES = 8
_BISECTIONS = 28


@dataclass(frozen=True, eq=False, repr=False)
class Peak(Measure):
    """The greatest value of a quantity, and the first time at which it has it."""

    height: Answer
    time: Answer


@dataclass(frozen=True, eq=False, repr=False)
class CriticalImmunity(Measure):
    """The least share of the population to make immune. It is 0 where none is needed."""

    share: Answer


def peak(
    model: ModelOrFit,
    params: Values | None = None,
    initial: Values | None = None,
    *,
    of: str | None = None,
    duration: float | None = None,
    solver: FixedStep | None = None,
) -> Peak:
    """Locate the highest point of a quantity, which is at time 0 if it only falls.

    There is no peak if the quantity rises for ever, or is highest at the end of `duration`.

    Args:
        model, params, initial: As for `simulate`. `initial` holds at time 0.
        of: A state, or an expression such as "I1 + I2" or "beta * S * I / N". By default
            I if that is infected, or else the sum of the states that cause infections.
        duration: How long to look. By default, until the run comes to rest or repeats itself.
        solver: A fixed-step solver, whose highest step is then the peak. It needs a `duration`.
    """
    model, params, initial = from_t0(model, params, initial)
    values, start, has_arrays = member_arrays(model, params, initial)
    watched = _watched(model, of)
    heading = f"Peak of {watched.text} in {model.name}"
    if solver is not None:
        if not isinstance(solver, FixedStep) or duration is None:
            raise SettingError("solver must have a fixed step and a duration, or be left out.")
        steps = int(positive_number("duration", duration) / solver.step * (1 + 1e-12))
        require_room(steps)
        run = simulate(model, params, initial, solver.step * np.arange(steps + 1), solver)
        at = (path := np.atleast_2d(run[watched.text])).argmax(axis=1)
        late = f"No peak: {watched.text} is highest at the end of the duration."
        reasons = np.where(at == steps, late, "").astype(object)
        found = (unless(reasons, one) for one in (path.max(axis=1), run.times[at]))
        return Peak._of(heading, has_arrays, reasons, *found)
    long_run = LongRun(Field(model, values), start, watched, duration)
    height, time, attained = _supremum(long_run)
    reasons = long_run.reasons(has_arrays, offers_duration=True)
    for outcome, reason in {
        RESTS: "rises towards its limit and never passes it",
        CYCLES: "swings ever higher, towards a cycle",
        TIME_UP: "is highest at the end of the duration",
    }.items():
        reasons[~attained & (long_run.outcome == outcome)] = f"No peak: {watched.text} {reason}."
    return Peak._of(heading, has_arrays, reasons, unless(reasons, height), unless(reasons, time))


def critical_immunity(
    model: ModelOrFit,
    params: Values | None = None,
    initial: Values | None = None,
    *,
    capacity: float,
    of: str | None = None,
    susceptible: str = "S",
    immune: str = "R",
    duration: float | None = None,
) -> CriticalImmunity:
    """Find the least immune share that keeps a quantity from ever exceeding `capacity`.

    The share is of the sum of the initial states. It moves from `susceptible` to `immune` at
    time 0, and comes on top of any who are immune in `initial`. The rest is as for `peak`.
    """
    model, params, initial = from_t0(model, params, initial)
    values, start, has_arrays = member_arrays(model, params, initial)
    watched, limit = _watched(model, of), positive_number("capacity", capacity)
    immune = next(iter(model._strata.stages_of(immune)), immune)
    require_known("state", [susceptible, immune], model.states)
    if susceptible == immune:
        raise SettingError(f"susceptible and immune are both {immune!r}. Name two states.")
    if (exposed := exposed_states(model)) and susceptible not in exposed:
        finding = f"Immunity is given to {susceptible}, but it is {exposed[0]} that gets infected."
        warn([Doubt("unclear-state", finding, "Name the states in susceptible= and immune=.")])
    source, target = model.states.index(susceptible), model.states.index(immune)
    reasons = no_reasons(len(start))
    too_few, enough = np.zeros(len(start)), np.full(len(start), np.nan)

    def narrow(members: Ints, moved: Floats) -> None:
        """Try making `moved` immune, and keep that as the new `too_few` or `enough`."""
        trial = start[members]
        trial[:, source] -= moved
        trial[:, target] += moved
        long_run = LongRun(Field(model, values[members]), trial, watched, duration)
        holds = _supremum(long_run)[0] <= limit
        unknown = long_run.reasons(has_arrays, offers_duration=True)
        reasons[members] = np.where(unknown == "", reasons[members], unknown)
        enough[members[holds]], too_few[members[~holds]] = moved[holds], moved[~holds]

    # A scan comes first, since with waning immunity more need not be better.
    for part in np.linspace(0, 1, _SCANNED_SHARES + 1):
        if (members := np.flatnonzero(np.isnan(enough))).size:
            narrow(members, part * start[members, source])
    members = np.flatnonzero((enough > 0) & (reasons == ""))
    for _ in range(_BISECTIONS if members.size else 0):
        narrow(members, (too_few[members] + enough[members]) / 2)
    reasons[np.isnan(enough) & (reasons == "")] = (
        f"No immunity is enough: {watched.text} exceeds {limit:g} even with all of "
        f"{susceptible} immune."
    )
    total = start.sum(axis=1)
    share = unless(reasons, enough / np.where(total > 0, total, 1))
    heading = f"Immune share that holds {watched.text} to {limit:g} in {model.name}"
    return CriticalImmunity._of(heading, has_arrays, reasons, share)


def _watched(model: Model, of: str | None) -> Expression:
    of = prevalence(model) if of is None else of
    if not of:
        raise SettingError(f"Say what to measure, as in of={model.states[-1]!r}.")
    return quantity(model, of, "of")


def _supremum(long_run: LongRun) -> tuple[Floats, Floats, Bools]:
    """The least upper bound of the watched value, its time, and whether it is a true peak."""
    solver = long_run.solver
    height, time = solver.value.copy(), np.zeros(len(long_run.outcome))
    converging = np.zeros(len(time), dtype=bool)
    for members in long_run.maxima():
        gain, size = solver.value[members] - height[members], np.abs(height[members])
        # Of peaks that are equal but for rounding, the first counts.
        higher = gain > np.where(time[members] > 0, REST_TOLERANCE * size, 0)
        record = members[higher]
        converging[record] = (time[record] > 0) & (gain < 1e3 * REST_TOLERANCE * size)[higher]
        height[record], time[record] = solver.value[record], solver.time[record]
    margin = REST_TOLERANCE * np.abs(height)
    ends_highest = solver.value > np.where(time > 0, height - margin, height + margin)
    attained = np.where(long_run.outcome == CYCLES, ~converging, ~ends_highest)
    return np.maximum(height, solver.value), time, attained
