"""Solvers with a fixed step: Mickens, Euler and RK4."""

import functools
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import ClassVar, Self

import numpy as np

from fitpop import compiler
from fitpop._core.advice import advise
from fitpop._core.arrays import Floats
from fitpop._core.errors import SettingError, whole_number
from fitpop.compiler import cache
from fitpop.model import Model
from fitpop.solvers._deterministic import failures as codes
from fitpop.solvers._deterministic.propagator import Deterministic
from fitpop.solvers._deterministic.rates import compiled_rates, driver, driver_for, lowest_allowed
from fitpop.solvers._schedule.grids import divide_gaps
from fitpop.solvers._solver import Batch, Integrator

_LANES = 64
# Fewer members than this are quicker one at a time than in a block padded to its full width.
_FEWEST_FOR_BLOCK = 6


@dataclass(frozen=True, repr=False)
class FixedStep(Deterministic):
    """A scheme whose error falls as `step` to the power `order`."""

    step: float
    order: ClassVar[int]

    def _halved(self, grid: Floats) -> Self:
        """The solver with half the step that this one really takes over `grid`."""
        return replace(self, step=divide_gaps(grid, self.step)[1].max() / 2)

    def _steps_over(self, grid: Floats) -> int:
        return int(divide_gaps(grid, self.step)[0].sum()) + 1


@dataclass(frozen=True, repr=False)
class Mickens(FixedStep):
    """The nonstandard finite-difference scheme of Mickens, for flows, or equations read as flows.

    Each flow moves φ times its rate per head of its source at the old time, times the source at
    the new time. At every step size states stay non-negative, transfers conserve the total, and
    the equilibria are those of the differential equations.

    Args:
        step: The step h.
        phi: φ, as an expression of `h` and the parameters. By default, the model's.
        order: 1, or 2 for the modified Patankar Runge-Kutta scheme. That has the same guarantees
            and a far smaller error, at twice the work for a step. Its φ is always h.
    """

    phi: str | None = None
    order: int = field(default=1, kw_only=True)  # type: ignore[misc]

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "order", whole_number("The order of Mickens", self.order, most=2))
        if self.order == 2 and self.phi is not None:
            raise SettingError(
                "Mickens of order 2 takes no phi, since it is of that order only with the plain "
                "step. Leave phi out, or use order 1."
            )

    def _advice(self) -> str:
        return advise(
            "Look for a negative rate or unbounded growth, shorten the step, or use {ode}."
        )

    def _integrator(self, model: Model, counted: tuple[str, ...], grid: Floats) -> Integrator:
        def integrate(batch: Batch) -> None:
            members, rows, _ = batch.initial.shape
            for member, state in np.argwhere(batch.initial[:, 0] < 0) if model.equations else ():
                batch.failures[member] = codes.NEGATIVE_START, grid[0], state
            is_block = rows == 1 and members >= _FEWEST_FOR_BLOCK and len(batch.stops[0]) == 1
            if is_block and not (model._system.has_jumps or batch.failures.any()):
                code = self._compiled(model, counted, _LANES)
                scheme = code.advance.address, code.WORK, _LANES, self.step
                driver("mickens_block").run(scheme, *batch)
                _find_failures(batch.out[0], grid, batch.failures)
            else:
                driver_for("fixed", batch, "EXPLICIT").run(single(), *batch)

        @functools.cache
        def single() -> tuple[int, int, Floats, float]:
            code = self._compiled(model, counted, 1)
            return code.advance.address, code.WORK, np.zeros((0, 2)), self.step

        return integrate

    def _compiled(self, model: Model, counted: tuple[str, ...], lanes: int) -> ModuleType:
        phi = "h" if self.order == 2 else model.phi if self.phi is None else self.phi
        key = "mickens", model._key, str(phi), self.order, counted, lanes
        step = model, phi, self.order, counted
        if lanes == 1:
            return cache.generated(key, lambda: compiler.single_source(*step))
        return cache.generated(key, lambda: compiler.block_source(*step, lanes))


def _find_failures(values: Floats, times: Floats, failures: Floats) -> None:
    """Note the first output of each member that is negative or not finite."""
    # What is infinite or undefined stays so, and shows at the last time.
    if values.min() >= 0 and values[:, -1].max() < np.inf:
        return
    wrong = ~((values >= 0) & (values < np.inf))
    for member in np.flatnonzero(wrong.any(axis=(0, 1))):
        time, state = np.argwhere(wrong[:, :, member].T)[0]
        code = codes.NEGATIVE if values[state, time, member] < 0 else codes.NOT_FINITE
        failures[member] = code, times[time], state


class _Explicit(FixedStep):
    # For each stage, how far into the step it looks along the last slope, and its weight.
    _stages: ClassVar[tuple[tuple[float, float], ...]]

    def _advice(self) -> str:
        return advise("Shorten the step, or use {mickens} or {ode}.")

    def _integrator(self, model: Model, counted: tuple[str, ...], grid: Floats) -> Integrator:
        stages = np.array(self._stages)

        def integrate(batch: Batch) -> None:
            batch.lowest[:] = lowest_allowed(model, batch.initial, 1e-14)
            scheme = compiled_rates(model, counted).rates.address, 0, stages, self.step
            driver_for("fixed", batch).run(scheme, *batch)

        return integrate


class Euler(_Explicit):
    """The forward Euler method, y + h f(t, y), with step h. It is of first order."""

    order = 1
    _stages = ((0.0, 1.0),)


class RK4(_Explicit):
    """The classical Runge-Kutta method, with a fixed step. It is of fourth order."""

    order = 4
    _stages = ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6))
