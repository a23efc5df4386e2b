"""Users' parameters, initial states and times, checked and made into arrays."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from fitpop._core.advice import Text, advise
from fitpop._core.arrays import Floats
from fitpop._core.calendar import NO_DATES, Calendar, is_date
from fitpop._core.doubts import Doubt, warn
from fitpop._core.errors import SettingError, SolverError, require_known, shorten
from fitpop._core.limits import require_room
from fitpop.model import Expression, Model, merged, named_entries
from fitpop.parameters import Curve, Param, Pieces, Piecewise, Setting, Steps
from fitpop.solvers._deterministic.steady import SteadyStart
from fitpop.solvers._schedule.stops import HELD
from fitpop.solvers._solver import SET_INITIAL, Job, Solver

Values = Mapping[str, Any]

_EXAMPLE_TIMES = 201


class Inputs(NamedTuple):
    """What a fit gives a run. `initial` holds at `times[0]`."""

    model: Model
    params: Mapping[str, Any]
    initial: Mapping[str, float | str]
    times: Floats
    solver: Solver
    calendar: Calendar
    derived: Mapping[str, Expression]
    # The fitted curves, for a run up to a time.
    curves: Callable[[float], Mapping[str, Piecewise]]
    doubts: tuple[Doubt, ...]
    steady: SteadyStart | None = None
    # Estimated initial states are seldom whole, so stochastic runs round them. Typed ones must be.
    is_fitted: bool = True


@runtime_checkable
class Fitted(Protocol):
    def _inputs(self) -> Inputs: ...


ModelOrFit = Model | Fitted


def unpacked(
    source: ModelOrFit, params: Values | None, initial: Values | None, until: float | None = None
) -> tuple[Model, Values | None, Values | None]:
    """A fit's model, with its own values for those that are not given. A model passes through."""
    if isinstance(source, Model) or not isinstance(source, Fitted):
        require_model(source)
        return source, params, initial
    fit = source._inputs()
    warn(fit.doubts)
    used, _, starts = fitted_values(fit, params, initial, fit.times[-1] if until is None else until)
    return fit.model, used, starts


def fitted_values(
    fit: Inputs, params: Values | None, initial: Values | None, until: float
) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
    """The parameters that a run uses, the fit's others, and the initial states.

    The fit supplies what is not given. A name that it lacks is among the first, to be refused.
    """
    model, curves = fit.model, fit.curves(until)
    curve_of = {scalar: name for name, curve in curves.items() for scalar in curve.scalars}
    known = {name: one for name, one in fit.params.items() if name not in curve_of} | dict(curves)
    given = named_entries("params", {} if params is None else params)
    changed = named_entries("initial", {} if initial is None else initial)
    first = fit.initial
    held: dict[str, Pieces] = {}
    if fit.steady is not None:
        given = model._by_entry(given, fit.initial, [*fit.steady.names, *known])[0]
        first, held = _steady_states(fit, fit.steady, known | given)
    given, starts = model._by_entry(given, merged(model._strata, first, changed), known)
    needed = parameters_used(model, _formulas(starts).values())

    def is_used(name: str) -> bool:
        if name in needed or name not in curve_of:
            return name in needed or name not in known
        curve = curve_of[name]  # Levels go with their curve, or with other Steps in its place.
        return curve in needed and (curve not in given or isinstance(given[curve], Steps))

    fitted = {**fit.params, **known}
    used = {name: fitted[name] for name in needed if name in fitted}
    used |= {name: one for name, one in given.items() if is_used(name)}
    return used | held, {n: one for n, one in (known | given).items() if n not in used}, starts


def _steady_states(
    fit: Inputs, steady: SteadyStart, params: Values
) -> tuple[dict[str, Any], dict[str, Pieces]]:
    """As `SteadyStart.start`, with the states by name, and arrays for an ensemble."""
    setting, values = Setting(fit.calendar, fit.times[0], fit.times), {}
    curves = {n: v._piecewise(n, setting) if isinstance(v, Curve) else v for n, v in params.items()}
    curves = {name: one for name, one in curves.items() if isinstance(one, Piecewise)}
    scalars = {name: one for curve in curves.values() for name, one in curve.scalars.items()}
    constant = {name: one for name, one in params.items() if name not in curves}
    for name, one in {**fit.params, **scalars, **constant}.items():
        values[name] = _numbers(name, fit.calendar.time_of(one, name) if is_date(one) else one)
    members = _common_length(values)
    columns = {name: one[:, None] if one.ndim else one for name, one in values.items()}
    columns |= {name: one.pieces(values).at(fit.times[:1])[:, 0] for name, one in curves.items()}
    start, held = steady.start(columns, members or 1)
    states = start[:, 0]
    for member in np.flatnonzero(np.isnan(states).any(axis=1))[:1]:
        lone = {n: v[[member % len(v)]] if np.ndim(v) else v for n, v in columns.items()}
        why = steady.explain(lone) or "A reset in steady_state is undefined."
        raise SolverError(f"Member {member}: " * bool(members) + why)
    by_state = states.T if members else states[0].tolist()
    return dict(zip(fit.model.states, by_state, strict=True)), held


def _formulas(initial: Mapping[str, object]) -> dict[str, Expression]:
    return {
        state: Expression.parse(text, f"the initial value of {shorten(state)}")
        for state, text in initial.items()
        if isinstance(text, str)
    }


def member_arrays(
    model: Model, params: Values | None, initial: Values | None
) -> tuple[Floats, Floats, bool]:
    """Parameters and initial states with a row for each member, and whether any was an array.

    This is for the analyses that need each parameter to be constant.
    """
    for name, value in filled_in(model, params, initial)[0].items():
        if isinstance(value, Curve | Piecewise):
            raise SettingError(
                f"{name} changes in time, and this needs it to be constant. "
                + advise("Give it a number in params, or use {simulate} or {over_time}.")
            )
    job = job_of(model, params, initial, np.zeros(1))
    return job.params, job.initial, job.is_ensemble


def job_of(
    model: Model,
    params: Values | None,
    initial: Values | None,
    times: Floats,
    calendar: Calendar = NO_DATES,
    others: Values | None = None,
) -> Job:
    """One run, or one for each member if any value is an array.

    What is None comes from the model's example. An initial state may be an expression of the
    parameters. `others` are a fit's parameters that the run does not use, but its result offers.
    """
    chosen, starts = filled_in(model, params, initial)
    given, formulas = {**(others or {}), **model.defaults, **chosen}, _formulas(starts)
    needed = [*parameters_used(model, formulas.values()), *(others or ())]
    curves, held = {}, {HELD: given.pop(HELD)} if HELD in given else {}
    for name, value in list(given.items()):
        if type(value) not in (float, int) and isinstance(value, Curve | Piecewise):
            setting = Setting(calendar, times[0], times)
            curves[name] = value._piecewise(name, setting) if isinstance(value, Curve) else value
            given = {**curves[name].scalars, **given, name: 0.0}
            needed += curves[name].scalars
    given = {name: name for name in needed if name not in given and is_date(name)} | given
    require_exactly("initial state", starts, model.states, SET_INITIAL)
    require_exactly("parameter", given, list(dict.fromkeys(needed)))
    given |= {name: calendar.time_of(v, name) for name, v in given.items() if is_date(v)}
    values = {name: _numbers(name, value) for name, value in given.items()}
    members = _common_length(values)
    pieces = {name: curve.pieces(values) for name, curve in curves.items()}
    for name, one in pieces.items():
        values[name] = one.at(times[:1])[slice(None) if members else 0, 0, 0]
        values[name] = np.broadcast_to(values[name], members or ())
    starts |= {state: formula.evaluate(values) for state, formula in formulas.items()}
    try:
        states = {state: _numbers(f"The initial {state}", starts[state]) for state in model.states}
    except SettingError as error:
        raise SettingError(error.message + SET_INITIAL) from None
    members = _common_length(values | states)
    start = _columns(states, model.states, members or 1)
    if model.flows and start.min() < 0:
        state = model.states[int(start.min(axis=0).argmin())]
        raise SettingError(
            f"The initial {state} is {start.min():g}. States cannot be negative." + SET_INITIAL
        )
    return Job(
        model._with_curves({name: one.shape for name, one in pieces.items()}),
        _columns(values, model.parameters, members or 1),
        start, times, members is not None, calendar=calendar, curves=pieces | held,
        scalars={} if others is None else values,
        doubts=tuple(doubt for name in curves if name in chosen for doubt in curves[name].doubts),
    )  # fmt: skip


def filled_in(
    model: Model, params: Values | None, initial: Values | None
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Copies with a value for each stratum, and the model's example for what is None."""
    require_model(model)
    example = model.example
    if params is None:
        params = example.params if example else {}
    if initial is None:
        initial = example.initial if example else {}
    return model._by_entry(named_entries("params", params), named_entries("initial", initial))


def output_times(model: Model, times: ArrayLike | None) -> Floats:
    """The times as an increasing array. None gives those of the model's example."""
    if times is None and model.example is not None:
        return np.linspace(0, model.example.duration, _EXAMPLE_TIMES)
    if isinstance(times, range):
        require_room(_length(times) * len(model.states))
    grid = np.array([] if times is None else _numbers("times", times))
    if grid.ndim != 1 or not grid.size:
        raise SettingError("times must be a list or an array, such as numpy.linspace(0, 100, 101).")
    rising = grid[1:] > grid[:-1]
    if np.count_nonzero(rising) < len(rising):
        at = int(rising.argmin())
        raise SettingError(f"times must increase, but {grid[at + 1]:g} follows {grid[at]:g}.")
    return grid


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        hint = " Call it, as in fp.models.sir()." if callable(model) else ""
        raise SettingError(f"Expected a Model, not {shorten(model)}.{hint}")


def parameters_used(model: Model, expressions: Iterable[Expression]) -> list[str]:
    """The model's parameters, then any others that `expressions` use."""
    used = [name for expression in expressions for name in expression.names]
    for name in used:
        if name in model.states or name == "t":
            raise SettingError(f"An initial state may use parameters only, not {name!r}.")
    return list(dict.fromkeys([*model.parameters, *used]))


def require_exactly(
    kind: str, given: Mapping[str, object], needed: Sequence[str], advice: Text | None = None
) -> None:
    """Refuse a name that is not needed, and with `advice` a needed name that is not given."""
    if "pi" in given:
        raise SettingError("'pi' stands for the number π. Give the parameter another name.")
    require_known(kind, given, needed)
    missing = [name for name in needed if name not in given]
    if missing:
        finding = f"No value is given for the {kind} {', '.join(map(repr, missing))}."
        in_study = Text("", " Set each state in the study's [initial] table.")
        raise SettingError(
            finding + (in_study * (kind == "initial state") if advice is None else advice)
        )


def _numbers(what: str, value: object) -> Any:
    if type(value) in (float, int) and abs(value) < 1e308:  # type: ignore[arg-type]
        return np.float64(value)  # type: ignore[arg-type]
    if isinstance(value, Param):
        raise SettingError(f"{what} is to be estimated. Give it a number, or simulate the fit.")
    if isinstance(value, range):
        require_room(_length(value))
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" or array.ndim > 1 or not array.size:
        raise SettingError(f"{what} must be a number or a list of numbers, not {shorten(value)}.")
    if np.count_nonzero(np.isfinite(array)) < array.size:
        raise SettingError(f"{what} must be finite, and holds {array[~np.isfinite(array)][0]}.")
    return array.astype(float, copy=False)


def _length(values: range) -> int:
    """`len` overflows for a very long range."""
    return values.index(values[-1]) + 1 if values else 0


def _common_length(values: Mapping[str, Floats]) -> int | None:
    lengths = {name: len(value) for name, value in values.items() if value.ndim}
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise SettingError(f"Arrays of values must be equally long, but {listed}.")
    return next(iter(lengths.values()), None)


def _columns(values: Mapping[str, Floats], names: Sequence[str], members: int) -> Floats:
    table = np.empty((members, len(names)))
    for index, name in enumerate(names):
        table[:, index] = values[name]
    return table
