"""The period of an orbit, and the ringing of a run as it comes to rest."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fitpop._core.arrays import Bools, Floats, Ints
from fitpop._core.errors import ModelError
from fitpop.analysis._equilibria.newton import newton, trial_states
from fitpop.analysis._equilibria.search import NEGLIGIBLE, is_complex
from fitpop.analysis._field import Field, effects, require_autonomous
from fitpop.analysis._inputs import from_t0, quantity
from fitpop.analysis._measure import Answer, Measure, Reasons, unless
from fitpop.analysis._orbits.long_run import CYCLES, RESTS, LongRun
from fitpop.model import Expression, Model, written
from fitpop.solvers import ModelOrFit, Values, member_arrays, unpacked

# The faintest ring that is measured, as a share of the resting value.
_LEAST_AMPLITUDE = 1e-7
# A state's rate per head is taken at no less than the exponential of this.
_LEAST_LOG = -300


@dataclass(frozen=True, eq=False, repr=False)
class Period(Measure):
    """The time that one cycle of a closed orbit takes."""

    period: Answer


@dataclass(frozen=True, eq=False, repr=False)
class Ringing(Measure):
    """A ringing like exp(−t/decay_time)·cos(frequency·t), so the frequency is angular.

    The first two are measured on the run. The `linear_` two come from the eigenvalues at rest.
    """

    frequency: Answer
    decay_time: Answer
    linear_frequency: Answer
    linear_decay_time: Answer


def period(
    model: ModelOrFit,
    params: Values | None = None,
    initial: Values | None = None,
    *,
    of: str | None = None,
) -> Period:
    """Find the period of the closed orbit that a run is on, or that it tends to.

    An orbit is closed when every state returns to within a millionth of its range.

    Args:
        model, params, initial: As for `simulate`.
        of: A quantity that oscillates, whose maxima mark the laps. By default the first state.
    """
    long_run, has_arrays = _long_run(model, params, initial, of, "period of its own")
    field, watched = long_run.field, long_run.watched
    reasons = long_run.finish().reasons(has_arrays)
    reasons[long_run.outcome == RESTS] = "No period: the run comes to rest."
    periods = unless(reasons, long_run.period)
    if (lost := long_run.lost).any():
        periods[lost] = _periods_in_logs(field.of(lost), long_run.initial[lost], watched)
        reasons[~np.isnan(periods)] = ""
    return Period._of(f"Period of {field.model.name}", has_arrays, reasons, periods)


def ringing(
    model: ModelOrFit,
    params: Values | None = None,
    initial: Values | None = None,
    *,
    of: str | None = None,
) -> Ringing:
    """Measure the damped oscillation with which a run comes to rest, and predict it as well.

    The measurement takes the last two maxima that stand clear of the resting value. The
    prediction takes the complex eigenvalues that decay most slowly.

    Args:
        model, params, initial: As for `simulate`.
        of: The quantity to measure. By default the first state.
    """
    long_run, has_arrays = _long_run(model, params, initial, of, "rest to ring about")
    field, watched, solver = long_run.field, long_run.watched, long_run.solver
    maxima = [(found, solver.time[found], solver.value[found]) for found in long_run.maxima()]
    reasons = long_run.reasons(has_arrays)
    reasons[long_run.outcome == CYCLES] = "No ringing: the oscillation does not decay."
    rest = np.where((reasons == "")[:, None], newton(field, solver.states, steps=2), np.nan)
    linear = _slowest_pair(field.jacobian(rest), reasons)
    noise = np.abs(field.gradient(watched, rest) * solver.floors).sum(axis=1)
    cycle, decrement = _last_cycle(maxima, watched.evaluate(field.named(rest)), noise)
    predicted = unless(reasons, np.abs(linear.imag)), unless(reasons, -1 / linear.real)
    reasons[(reasons == "") & (decrement <= 0)] = (
        f"The last maxima of {watched.text} do not fall. Only the linear values are given."
    )
    reasons[(reasons == "") & np.isnan(decrement)] = (
        f"{watched.text} shows too few rings to measure. Only the linear values are given."
    )
    measured = 2 * np.pi / unless(reasons, cycle), cycle / unless(reasons, decrement)
    heading = f"Ringing of {watched.text} in {field.model.name}"
    return Ringing._of(heading, has_arrays, reasons, *measured, *predicted)


def _long_run(
    model: ModelOrFit, params: Values | None, initial: Values | None, of: str | None, question: str
) -> tuple[LongRun, bool]:
    require_autonomous(unpacked(model, None, None)[0], question)
    model, params, initial = from_t0(model, params, initial)
    values, start, has_arrays = member_arrays(model, params, initial)
    watched = quantity(model, model.states[0] if of is None else of, "of")
    return LongRun(Field(model, values), start, watched), has_arrays


def _periods_in_logs(field: Field, start: Floats, watched: Expression) -> Floats:
    """Each member's period, or NaN where no orbit closes even in logarithms of the states."""
    model, periods = field.model, np.full(len(start), np.nan)
    each = zip(field.params, start, strict=True)
    logged = np.array([_has_rate_per_head(Field(model, p[None]), y) for p, y in each])
    for chosen in np.unique(logged[logged.any(axis=1)], axis=0):
        members = (logged == chosen).all(axis=1)
        names = [state for state, is_log in zip(model.states, chosen, strict=True) if is_log]
        try:
            in_logs = _model_in_logs(model, names)
            text = _substituted(written(watched.tree), names)
            marker = Expression.parse(text, "of")
        except ModelError:  # The rewritten rates are longer than a declaration may be.
            continue
        columns = [model.parameters.index(name) for name in in_logs.parameters]
        initial = start[members]
        initial[:, chosen] = np.log(initial[:, chosen])
        run = LongRun(Field(in_logs, field.params[members][:, columns]), initial, marker).finish()
        run.reasons(has_arrays=True)
        periods[members] = np.where(run.outcome == CYCLES, run.period, np.nan)
    return periods


def _has_rate_per_head(field: Field, start: Floats) -> Bools:
    """Which states are positive, and change in proportion to their size once it is small."""
    others, found = np.abs(trial_states(field, start, 20)) + 1e-3, start > 0
    for column in np.flatnonzero(found):
        per_head = []
        for size in np.exp([_LEAST_LOG, 2 * _LEAST_LOG]):
            states = others.copy()
            states[:, column] = size
            with np.errstate(all="ignore"):
                per_head.append(field.slopes(states)[:, column] / size)
        found[column] = np.allclose(per_head[0], per_head[1], 1e-9, 1e-100, equal_nan=True)
    return found


def _model_in_logs(model: Model, names: list[str]) -> Model:
    """The same equations, in which each of `names` stands for its logarithm."""
    equations = {}
    for state in model.states:
        terms = [
            f"({changes[state]}) * ({written(model._rates[rate].tree)})"
            for rate, changes in effects(model).items()
            if state in changes
        ]
        slope = " + ".join(terms) or "0"
        slope = f"({slope}) / {state}" if state in names else slope
        equations[state] = _substituted(slope, names, state)
    return Model(equations=equations, name=model.name)


def _substituted(text: str, names: list[str], own: str | None = None) -> str:
    def exponential(match: re.Match[str]) -> str:
        name = match[0]
        return f"exp(max({name}, {_LEAST_LOG}))" if name == own else f"exp({name})"

    return re.sub(rf"(?<![\w.])({'|'.join(map(re.escape, names))})(?!\w|\s*\()", exponential, text)


def _slowest_pair(jacobians: Floats, reasons: Reasons) -> NDArray[np.complex128]:
    """The complex eigenvalue that decays most slowly. Where there is none, `reasons` is told."""
    defined = np.asarray(np.isfinite(jacobians).all(axis=(1, 2)))
    reasons[~defined & (reasons == "")] = "The rates have no derivative where the run rests."
    values = np.linalg.eigvals(np.where(defined[:, None, None], jacobians, 0)).astype(complex)
    rings, zero = is_complex(values), NEGLIGIBLE * np.abs(values).max(axis=1)
    pair = values[np.arange(len(values)), np.where(rings, values.real, -np.inf).argmax(axis=1)]
    for applies, reason in (
        (values.real.max(axis=1) > zero, "the run stays at an unstable equilibrium"),
        (~rings.any(axis=1), "the eigenvalues at rest are real"),
        (pair.real >= -zero, "the run rests at a centre, where nothing decays"),
    ):
        reasons[applies & (reasons == "")] = f"No ringing: {reason}."
    return np.where(reasons == "", pair, -1)


def _last_cycle(
    maxima: list[tuple[Ints, Floats, Floats]], rest: Floats, noise: Floats
) -> tuple[Floats, Floats]:
    """The time between the last two clear maxima, and the log of the ratio of their heights."""
    times, heights = np.full((2, 2, len(rest)), np.nan)
    size = np.abs(rest)
    for members, time, value in maxima:
        # A quantity that rests at zero is measured against its own swing.
        size[members] = np.maximum(size[members], 1e-3 * np.abs(value))
        height = value - rest[members]
        clear = height > _LEAST_AMPLITUDE * size[members] + 1e6 * noise[members]
        kept = members[clear]
        times[:, kept] = times[1, kept], time[clear]
        heights[:, kept] = heights[1, kept], height[clear]
    return times[1] - times[0], np.log(heights[0] / heights[1])
