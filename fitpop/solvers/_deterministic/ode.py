"""The adaptive solver of the differential equations."""

import functools
import math
from dataclasses import KW_ONLY, dataclass
from types import ModuleType

import numpy as np

from fitpop._core import limits
from fitpop._core.arrays import Floats
from fitpop._core.errors import SettingError, positive_number, require_known, whole_number
from fitpop.model import Model
from fitpop.solvers._deterministic import failures as codes
from fitpop.solvers._deterministic.propagator import Deterministic
from fitpop.solvers._deterministic.rates import (
    compiled_rates,
    driver_for,
    lowest_allowed,
    stiff_method,
)
from fitpop.solvers._deterministic.scipy_methods import ScipyRun, new_stepper
from fitpop.solvers._schedule import actions
from fitpop.solvers._solver import Batch, Integrator

METHODS = ("RK45", "RK23", "DOP853", "Radau", "BDF", "LSODA")
# A forced model at rest gives the error estimate nothing to see, so it takes at least this many.
_FEWEST_FORCED_STEPS = 100


@dataclass(frozen=True, repr=False)
class Ode(Deterministic):
    """Solve the differential equations with adaptive steps.

    Args:
        method: By default a compiled Dormand-Prince 5(4) pair, which changes to a compiled Radau
            method wherever the problem is stiff. Or a method of SciPy's `solve_ivp`: RK45, RK23,
            DOP853, Radau, BDF or LSODA.
        rtol: The relative tolerance of a step.
        atol: The absolute tolerance. By default it lies far below the smallest initial value,
            and the compiled method drops it for states that cannot cross zero. That method raises
            it for a state whose error is only rounding.
        max_step: The longest step. Set it below the width of any short pulse in a rate.
        max_steps: How many steps (for SciPy's methods, evaluations) to allow before giving up. A
            step of the stiff method counts as ten.
    """

    method: str | None = None
    _: KW_ONLY
    rtol: float = 1e-8
    atol: float | None = None
    max_step: float | None = None
    max_steps: int = 1_000_000

    def __post_init__(self) -> None:
        if self.method is not None:
            require_known("ODE method", [self.method], METHODS)
        if not 1e-14 <= positive_number("rtol", self.rtol) < 1:
            raise SettingError(f"rtol must lie between 1e-14 and 1, not {self.rtol:g}.")
        for name in ("atol", "max_step"):
            if getattr(self, name) is not None:
                positive_number(name, getattr(self, name))
        whole_number("max_steps", self.max_steps, most=limits.STEPS)

    def _steps_over(self, grid: Floats) -> int:
        return 20_000 + 20 * len(grid)

    def _advice(self) -> str:
        return "Look for a rate that is negative or undefined there, or tighten rtol and atol."

    def _advice_on_steps(self, span: float, otherwise: str = "") -> str:
        if self.max_step and span > self.max_step * self.max_steps / 10:
            return f"Raise max_step, which makes it take {span / self.max_step:,.0f} steps or more."
        return otherwise or (
            "Check the parameters. If that state is as good as empty there, give an atol such as "
            "1e-12. If it really changes so fast, raise max_steps or rtol, or end earlier."
        )

    def _integrator(self, model: Model, counted: tuple[str, ...], grid: Floats) -> Integrator:
        def integrate(batch: Batch) -> None:
            atols = self._absolute_tolerances(batch.initial)
            batch.lowest[:] = lowest_allowed(model, batch.initial, 10 * self.rtol) - 10 * atols
            self._run(model, compiled_rates(model, counted), batch, atols, grid[-1] - grid[0])
            if model.flows:
                # What is left below zero is within tolerance of it.
                states = batch.out[0, : len(model.states)]
                np.maximum(states, 0, out=states)

        return integrate

    def _run(
        self, model: Model, code: ModuleType, batch: Batch, atols: Floats, span: float
    ) -> None:
        """Fill the batch's output, from a module that is laid out as `rates_source` says."""
        forced = span / _FEWEST_FORCED_STEPS if model._may_pulse else math.inf
        max_step = self.max_step or forced or math.inf
        if self.method is None:
            keeps_sign = np.array([code.KEEPS_SIGN, code.DECAYS]) & (self.atol is None)
            scheme = (
                code.rates.address, code.HAS_CORNERS, float(self.rtol), atols, keeps_sign,
                float(max_step), int(self.max_steps), float(span),
            )  # fmt: skip
            _run_compiled(scheme, batch)
            return
        for member in np.flatnonzero(batch.failures[:, 0] == 0).tolist():
            settings = {"rtol": self.rtol, "atol": atols[member], "max_step": max_step}
            method = functools.partial(new_stepper, self.method, **settings)
            ScipyRun(method, self.max_steps, code.rates.address, batch, member).run()

    def _absolute_tolerances(self, initial: Floats) -> Floats:
        if self.atol is not None:
            return np.full(len(initial), float(self.atol))
        sizes = np.abs(initial[:, 0])
        least: Floats = np.minimum.reduce(sizes, axis=1, where=sizes > 1e-100, initial=1.0)
        return 1e-4 * self.rtol * least


def _run_compiled(scheme: tuple[object, ...], batch: Batch) -> None:
    """The stiff method is loaded when a member first needs it, and the batch is then run again."""
    run = driver_for("adaptive", batch).run
    address = stiff_method(load=False)
    run((*scheme, address), *batch)
    if not address and np.count_nonzero(batch.failures) and codes.STIFF in batch.failures[:, 0]:
        batch.failures[batch.failures[:, 0] == codes.STIFF] = 0
        batch.params[:, 0, batch.code[actions.FIRST_MODE] :] = 0
        run((*scheme, stiff_method(load=True)), *batch)
