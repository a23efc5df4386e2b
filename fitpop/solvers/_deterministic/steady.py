"""A start from the steady state: the model first runs to rest, with the clock stopped.

It is integrated, not solved for by Newton's method, so it ends at the equilibrium that the initial
state leads to, keeps every conserved total, and carries its sensitivities along.
"""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fitpop._core.arrays import Bools, Floats
from fitpop.model import Expression, Model, written
from fitpop.parameters import Pieces
from fitpop.solvers._deterministic import failures as codes
from fitpop.solvers._deterministic.ode import Ode
from fitpop.solvers._deterministic.propagator import Propagator, Solved
from fitpop.solvers._schedule.stops import held_before
from fitpop.solvers._solver import Solver

# The lengths of the stages, in spans of the data. The model is at rest when it is the same at the
# end of a stage as after a hundredth of it, so that a slow drift has time to show.
_STAGES = 10.0 ** np.arange(3, 16, 2)
_SHARES = np.array([0, 0.01, 0.1, 1])
# A change of this many times the solver's tolerance is its noise.
_NOISE = 100
# A falling state below this share of its greatest value has reached zero.
_GONE = 1e-9
# An even drift of this share of a state is more than rounding.
_DRIFT = 1e-12
_CLOCK = "the time at rest"

Seeds = Mapping[str, Floats] | None


@dataclass(frozen=True, eq=False)
class SteadyStart(Mapping[str, Expression]):
    """The states at `t0`, from running `initial` to rest and then applying `reset`.

    It stands in for `initial`, so that whatever runs a problem again also starts from rest.
    Values and seeds are as a `Predictor` takes them, with each curve at its value at `t0`.

    Attributes:
        params: Other values for some parameters, which hold for `initial` and until rest.
        span: How long the run is that follows, which gives the scale of time.
    """

    model: Model
    solver: Solver
    initial: Mapping[str, Expression]
    params: Mapping[str, Expression]
    reset: Mapping[str, Expression]
    t0: float
    span: float

    def __getitem__(self, state: str) -> Expression:
        return self.initial[state]

    def __iter__(self) -> Iterator[str]:
        return iter(self.initial)

    def __len__(self) -> int:
        return len(self.initial)

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """The parameters that `params` and `reset` use."""
        used = (n for one in (*self.params.values(), *self.reset.values()) for n in one.names)
        return tuple(name for name in dict.fromkeys(used) if name not in self.initial)

    @property
    def stated(self) -> list[list[tuple[str, str]]]:
        """What tells this start from another with the same `initial`."""
        parts = self.params, self.reset
        return [sorted((name, written(one.tree)) for name, one in part.items()) for part in parts]

    def start(
        self, values: Mapping[str, Any], members: int, seeds: Seeds = None
    ) -> tuple[Floats, dict[str, Pieces]]:
        """The states, by member, row and state; and for the run's curves, the events' conditions.

        A member that does not come to rest is NaN.
        """
        found = self._at_rest(values, members, seeds).values[:, :, -1].transpose(2, 0, 1)
        return self._after_reset(found, values, seeds), self._held(found, values)

    def _held(self, found: Floats, values: Mapping[str, Any]) -> dict[str, Pieces]:
        events = self.model._events
        if all(event.declared.initially is None for event in events):
            return {}
        known = {**values, **{name: one.evaluate(values) for name, one in self.params.items()}}
        known |= {state: found[:, :1, at] for at, state in enumerate(self.initial)} | {"t": self.t0}
        held = np.zeros((len(found), len(events)))
        for at, event in enumerate(events):
            if event.condition and event.declared.initially is not None:
                held[:, at : at + 1] = event.condition.evaluate(known) > 0
        return held_before(held)

    def _after_reset(self, found: Floats, values: Mapping[str, Any], seeds: Seeds) -> Floats:
        if not self.reset:
            return found
        known, tangents = dict(values), dict(seeds or {})
        for index, state in enumerate(self.initial):
            known[state], tangents[state] = found[:, :1, index], found[0, 1:, index, None]
        changed = found.copy()
        places = [self.model.states.index(state) for state in self.reset]
        changed[..., places] = evaluated(self.reset, known, len(found), seeds and tangents)
        changed[np.isnan(found[:, 0, 0])] = np.nan
        return changed

    def explain(self, values: Mapping[str, Any]) -> str | None:
        """Why one member does not come to rest, or None if it does."""
        solved = self._at_rest(values, 1, None)
        code, time, column = solved.failures[0]
        if not code:
            return None
        if code in (codes.TOO_MANY_STEPS, codes.NO_REST):
            why = f"{self.model.states[int(column)]} still changes after a time of {time:.3g}."
        else:
            why = self._stages[0].explain(solved, 0)
        return (
            "The model reaches no steady state to start from. " + why + " Change the values under "
            "which it runs to rest, in steady_state, or start without it."
        )

    @functools.cached_property
    def _stages(self) -> list[Propagator]:
        model, solver = _with_clock_stopped(self.model), self._ode
        lengths = _STAGES * (self.span or 1.0)
        return [Propagator(model, solver, _SHARES * one) for one in lengths]

    @property
    def _ode(self) -> Ode:
        """A fixed step would never arrive, and its equilibria are those of the equations."""
        return replace(self.solver, max_step=None) if type(self.solver) is Ode else Ode()

    def _at_rest(self, values: Mapping[str, Any], members: int, seeds: Seeds) -> Solved:
        """Its last time has the states at rest."""
        held = {name: one.evaluate(values) for name, one in self.params.items()}
        if seeds:
            zero = 0 * next(iter(seeds.values()))
            moved = {n: one.differentiate(values, seeds) + zero for n, one in self.params.items()}
            seeds = {**seeds, **moved}
        values, model = {**values, **held, _CLOCK: self.t0}, self._stages[0].model
        start = evaluated(self.initial, values, members, seeds)
        params = np.zeros((*start.shape[:2], len(model.parameters)))
        for index, name in enumerate(model.parameters):
            params[:, :1, index] = values[name]
            if seeds and name in seeds:
                params[0, 1:, index] = seeds[name][:, 0]
        whole = Solved(np.empty((*start.shape[1:], 1, members)), np.zeros((members, 3)))
        left, greatest, waited = np.arange(members), np.abs(start[:, 0]).T, False
        was_empty = greatest == 0
        for stage in self._stages:
            solved = stage.run(params[left], start[left], {})
            early, end = solved.values[:, :, 1], solved.values[:, :, -1]
            greatest[:, left] = np.fmax(greatest[:, left], np.abs(early[0]))
            moving = self._moving(solved.values[0], greatest[:, left], was_empty[:, left])
            whole.values[:, :, 0, left], whole.failures[left] = end, solved.failures
            goes_on = moving.any(axis=0) & ~solved.failed
            whole.failures[left[goes_on], :2] = codes.NO_REST, stage.times[-1]
            whole.failures[left[goes_on], 2] = moving.argmax(axis=0)[goes_on]
            # States that began at rest say nothing of how long their sensitivities need.
            if seeds and not (waited or goes_on[0] or solved.failed[0]):
                sizes = np.abs(solved.values[1:]).max(axis=(1, 2))[:, None]
                waited = goes_on[0] = (np.abs(end - early)[1:] > 1e-4 * sizes).any()
            if not goes_on.any():
                break
            if not model.events:  # An event whose condition holds would happen again at a restart.
                start[left] = end.transpose(2, 0, 1)
            left = left[goes_on]
        whole.values[..., whole.failed] = np.nan
        return whole

    def _moving(self, path: Floats, greatest: Floats, was_empty: Bools) -> Bools:
        """By state and member, from one stage by state, time and member."""
        (_, early, middle, end), solver = path.swapaxes(0, 1), self._ode
        size, atol = np.abs(end), solver.atol or 0.0
        changes = np.abs(end - early) > _NOISE * (solver.rtol * size + atol)
        is_even = np.abs((end - middle) - 10 * (middle - early)) < 0.1 * np.abs(end - middle)
        drifts = is_even & (np.abs(end - early) > _DRIFT * size + atol)
        is_gone = (size <= _GONE * greatest) & (size <= np.abs(early)) | (size < 1e-140)
        # Terms that cancel leave rounding, which does not grow steadily.
        grows = (np.abs(early) < np.abs(middle)) & (np.abs(middle) < size)
        is_noise = (size <= 1e-3 * _GONE * greatest.max(axis=0)) & ~is_even & ~grows
        is_gone |= is_noise & ((size < 1e-3 * greatest) | was_empty)
        return np.asarray((changes | drifts) & ~is_gone)


def evaluated(
    expressions: Mapping[str, Expression], values: Mapping[str, Any], members: int, seeds: Seeds
) -> Floats:
    """By member, row and expression."""
    rows = 1 + len(next(iter(seeds.values()))) if seeds else 1
    found = np.zeros((members, rows, len(expressions)))
    for index, expression in enumerate(expressions.values()):
        found[:, :1, index] = expression.evaluate(values)
        if seeds:
            found[0, 1:, index : index + 1] = expression.differentiate(values, seeds)
    return found


def _with_clock_stopped(model: Model) -> Model:
    """With a parameter for `t`, and only the events that a state sets off or that ask for it."""
    events = [
        one
        for one in model._events
        if one.condition
        and ({*one.condition.names} & {*model.states} or one.declared.initially is not None)
    ]
    if not model._depends_on_time and len(events) == len(model._events):
        return model

    def stopped(expression: Expression) -> str:
        return written(expression.renamed({"t": _CLOCK}).tree)

    rates = {name: stopped(rate) for name, rate in model._rates.items()}
    routes = {name: text.partition(":")[0] for name, text in model.flows.items()}
    return Model(
        model.states,
        {name: f"{route}: {rates[name]}" for name, route in routes.items()},
        equations={state: rates[state] for state in model.equations},
        events={
            one.name: replace(
                one.declared,
                when=stopped(one.condition),
                values={state: stopped(new) for state, new in one.values.items()},
            )
            for one in events
            if one.condition
        },
    )
