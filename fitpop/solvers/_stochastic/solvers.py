"""Stochastic solvers: each flow's rate is the rate of events that move whole individuals."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from fitpop import compiler
from fitpop._core.advice import advise
from fitpop._core.arrays import Floats
from fitpop._core.errors import SettingError, shorten, whole_number
from fitpop.compiler import cache
from fitpop.model import Model
from fitpop.solvers._solver import Job
from fitpop.solvers._stochastic.jump_process import changes_by_flow, compiled_propensities
from fitpop.solvers._stochastic.replicates import Stochastic
from fitpop.solvers._stochastic.run_table import NONE


@dataclass(frozen=True, repr=False)
class Gillespie(Stochastic):
    """Exact simulation, one event at a time.

    The wait for the next event is exponential at the total rate, and a flow is chosen in
    proportion to its rate. Rates that depend on `t` stay exact: candidate events are drawn at a
    ceiling on the total rate, and each is kept with the probability rate / ceiling.

    Args:
        max_events: A run that needs more events than this fails, as a guard on runaway growth.
        stop_at: End a run when this state, or sum such as "E + I", reaches zero. Given a list,
            when the first of them does.
    """

    max_events: int = field(default=100_000_000, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        most = whole_number("max_events", self.max_events, 1, 2**53)
        object.__setattr__(self, "max_events", most)

    def _overhead(self, model: Model) -> int:
        return len(model.states) + len(model.flows)

    def _kernel(self, model: Model, tally: Floats) -> Callable[..., None]:
        code = compiled_propensities(model)
        bound = code.bound.address if code.VARIES_SMOOTHLY else 0
        run = cache.driver("solvers._stochastic.drivers.gillespie").run
        return functools.partial(run, (code.fire.address, bound, float(self.max_events)))


@dataclass(frozen=True, repr=False)
class TauLeap(Stochastic):
    """Approximate simulation: in each step h, a flow has Poisson(rate × h) events.

    Where the events would take a state below zero, the flows out of it are cut in proportion.
    Only whole events are cut, so conserved totals hold. The error in means is of first order.

    Args:
        step: The step h.
        stop_at: End a run when this state, or sum such as "E + I", reaches zero. Given a list,
            when the first of them does.
    """

    step: float

    def _overhead(self, model: Model) -> int:
        return len(model.flows) * (30 + len(model.states))

    def _notes(self, limited: int) -> tuple[str, ...]:
        return (f"Draws limited to keep states from going below zero: {limited:,}.",)

    def _kernel(self, model: Model, tally: Floats) -> Callable[..., None]:
        code = compiled_propensities(model)
        run = cache.driver("solvers._stochastic.drivers.tau_leap").run
        return functools.partial(run, (code.rates.address, code.VARIES_SMOOTHLY, self.step, tally))


@dataclass(frozen=True, repr=False)
class EulerMultinomial(Stochastic):
    """Steps of whole individuals that cannot overdraw a state, with any white noise.

    In a step h, a state of n with exit hazards r loses Binomial(n, 1 − exp(−h Σr)), shared among
    its flows in proportion to r. A flow with no source has Poisson(rate × h) events. White noise
    replaces h in a flow by a gamma draw with mean h and variance σ² h.

    Args:
        step: The step h. It is part of the model: the error in means is of first order.
        stop_at: End a run when this state, or sum such as "E + I", reaches zero. Given a list,
            when the first of them does.
    """

    step: float

    def _overhead(self, model: Model) -> int:
        return 20 * len(model.flows)

    def _require_suitable(self, job: Job) -> None:
        for flow in job.model._flows:
            if sum(flow.changes[state] for state in flow.sources) < -1:
                raise SettingError(
                    f"Each event of flow {shorten(flow.name)} takes more than one individual, "
                    f"which {self} cannot draw: " + advise("use {gillespie} or {tau_leap}.")
                )

    def _kernel(self, model: Model, tally: Floats) -> Callable[..., None]:
        code = cache.generated(("block", model._key), lambda: compiler.block_rates_source(model))
        changes = changes_by_flow(model)
        sources = np.where(changes.min(axis=1) < 0, changes.argmin(axis=1), NONE)
        order = sources.argsort(kind="stable")
        routes = np.column_stack([order, sources[order]])
        moves = np.column_stack([*changes.nonzero(), changes[changes != 0]]).astype(np.int64)
        run = cache.driver("solvers._stochastic.drivers.euler_multinomial").run
        return functools.partial(run, (code.rates.address, self.step, routes, moves))
