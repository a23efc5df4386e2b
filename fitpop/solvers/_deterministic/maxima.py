"""Members of an ensemble that each keep their own time, and halt at the maxima of a quantity."""

import ctypes

import numpy as np

from fitpop import compiler
from fitpop._core.advice import advise
from fitpop._core.arrays import Bools, Floats, Ints
from fitpop._core.errors import ModelError
from fitpop.compiler import cache
from fitpop.model import Expression, Model
from fitpop.solvers._deterministic import failures as codes
from fitpop.solvers._deterministic.rates import compiled_rates, lowest_allowed, rates_function
from fitpop.solvers._deterministic.scipy_methods import new_stepper, stepping

_RTOL = 1e-9
# A maximum that stands out by less than this share of its value is numerical noise.
_RIPPLE = 1e-9
_STIFF_STEPS = 100_000
# A failure beside those of `failures`: a state has grown back from below its tolerance.
UNDERFLOW = 100
_WATCH = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4)


class MaximaSolver:
    """Solves `model` from time 0, a stretch at a time, without storing the way.

    Attributes:
        time, value: Each member's time, and the watched quantity there.
        trough: The least watched value since the last maximum.
        states: By member, the states and then the totals of the `counted` flows.
        floors: Their absolute tolerances.
        low, high: Their extremes in the last stretch.
        underflowed: 1 for each that has been too close to zero to be followed.
        phase: A time in the stretch between two switches where each member is.
        failures: A code of `failures` for each member that failed, and otherwise 0.
    """

    def __init__(
        self,
        model: Model,
        watched: Expression,
        params: Floats,
        initial: Floats,
        first_step: Floats,
        max_step: float = np.inf,
        counted: tuple[str, ...] = (),
    ) -> None:
        if model._system.has_jumps:
            raise ModelError(
                f"{model.name} has events or thresholds, which this analysis cannot follow. "
                + advise("Run it with {simulate}, and measure the run.")
            )
        self._model, self._counted, self._max_step = model, counted, max_step
        self._code = compiled_rates(model, counted)
        key = "watch", model.states, model.parameters, repr(watched.tree)
        self._watch = cache.generated(key, lambda: compiler.watch_source(model, watched))
        self._keeps_sign = np.array([*self._code.KEEPS_SIGN, *[False] * len(counted)])
        self._lowest = lowest_allowed(model, initial[:, None], 100 * _RTOL)
        members, width = len(initial), len(self._keeps_sign)
        self._params = np.column_stack([params, np.zeros(members)]).copy(order="C")
        self._clocks, self._tracks = np.zeros((members, 4)), np.zeros((members, 5, width))
        self._outcomes = np.zeros(members, dtype=np.int64)
        self._stiff = np.zeros(members, dtype=bool)

        self.phase = self._params[:, -1]
        self.time, step, self.value, self.trough = self._clocks.T
        tracks = self._tracks.swapaxes(0, 1)
        self.states, self.floors, self.low, self.high, self.underflowed = tracks
        step[:], self.trough[:] = first_step, -np.inf
        self.states[:, : initial.shape[1]] = initial
        names = (*model.parameters, *model.states)
        self.value[:] = watched.evaluate(dict(zip(names, (*params.T, *initial.T), strict=True)))
        sizes = np.abs(self.states)
        self.floors[:] = 1e-6 * _RTOL * sizes.min(axis=1, where=sizes > 0, initial=1)[:, None]

    @property
    def failures(self) -> Ints:
        return np.maximum(self._outcomes, 0)

    def advance(self, members: Ints, until: Floats) -> Bools:
        """Move `members` on, and say which of them halted at a maximum before their `until`."""
        driver = cache.driver("solvers._deterministic.drivers.maxima")
        self.low[:] = self.high[:] = self.states
        code = self._code.rates.address, self._watch.watch.address
        settings = (*code, _RTOL, _RIPPLE, float(self._max_step), self._keeps_sign)
        by_member = self._lowest, self._params, self._clocks, self._tracks, self._outcomes
        driver.run(settings, members[~self._stiff[members]], until, by_member)
        self._stiff |= self._outcomes == codes.STIFF
        for member in members[self._stiff[members]]:
            with stepping():
                self._outcomes[member] = self._advance_stiff(member, until[member], driver.MAXIMUM)
        at_maximum: Bools = self._outcomes[members] == driver.MAXIMUM
        return at_maximum

    def _advance_stiff(self, member: int, until: float, maximum: int) -> int:
        """What the driver does, by SciPy's LSODA."""
        from scipy.optimize import brentq

        params, y = self._params[member], self.states[member]
        rates = rates_function(self._code.rates.address, params[None], len(y))
        watch, watched = _WATCH(self._watch.watch.address), np.empty(2)

        def slope_at(t: float, states: Floats) -> float:
            arrays = (np.ascontiguousarray(states), rates(t, states), params, watched)
            watch(*(array.ctypes for array in arrays))
            return float(watched[1])

        start = float(self.time[member])
        # No implicit method can follow a state down to nothing in relative terms.
        self.floors[member] = np.maximum(self.floors[member], 1e-30 * np.abs(y).max())
        stepper = new_stepper(
            "LSODA", rates, start, y.copy(), until,
            rtol=1e-3 * _RTOL, atol=self.floors[member], max_step=self._max_step,
        )  # fmt: skip
        floors, underflowed = self.floors[member], self.underflowed[member]
        slope = slope_at(start, y)
        if self._outcomes[member] == maximum:
            slope = 0.0
        for _ in range(_STIFF_STEPS):
            before, rise, earlier = watched[0], slope, stepper.t
            stepper.step()
            if stepper.status == "failed" or not np.isfinite(stepper.y).all():
                return codes.STEP_COLLAPSED
            underflowed[self._keeps_sign & (np.abs(y) > floors) & (np.abs(stepper.y) <= floors)] = 1
            t, y[:] = stepper.t, stepper.y
            if (underflowed * np.abs(y) > 1e6 * floors).any():
                return UNDERFLOW
            slope, value = slope_at(t, y), watched[0]
            stands_out = max(before, value) - self.trough[member] > _RIPPLE * abs(value)
            turned = rise > 0 >= slope and stands_out
            if turned:
                path = stepper.dense_output()
                if slope_at(earlier, path(earlier)) > 0 > slope_at(t, path(t)):
                    t = brentq(lambda s, path=path: slope_at(s, path(s)), earlier, t, xtol=1e-300)
                y[:] = path(t)
                slope_at(t, y)
                self.trough[member] = value = watched[0]
            self.time[member], self.value[member] = t, value
            self.trough[member] = min(self.trough[member], value)
            np.minimum(self.low[member], y, out=self.low[member])
            np.maximum(self.high[member], y, out=self.high[member])
            if y.min() < self._lowest[member]:
                return codes.NEGATIVE
            if turned or stepper.status == "finished":
                return maximum if turned else 0
        return codes.TOO_MANY_STEPS
