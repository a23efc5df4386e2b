"""One member's run by a method of SciPy's, a step at a time."""

from dataclasses import dataclass

import numpy as np

from fitpop._core.arrays import Floats
from fitpop.solvers._deterministic import failures as codes
from fitpop.solvers._deterministic.scipy_steppers import Rates, new_stepper, stepping


class _OutOfEvaluations(Exception):
    """Stops a stepper from inside the rates."""


@dataclass(frozen=True)
class ScipyMethod:
    """A method of `solve_ivp`, with its settings for one member."""

    name: str
    rtol: float
    atol: float
    max_step: float
    max_evaluations: int

    def run(
        self, rates: Rates, grid: Floats, initial: Floats, out: Floats, lowest: float, states: int
    ) -> tuple[float, float, float]:
        """Fill the member's output, and return its failures."""
        path = np.empty((initial.size, len(grid)))
        code, reached = self._follow(rates, grid, initial.ravel(), path)
        if code:
            return code, reached, 0
        out[:] = path.reshape(out.shape)
        out[:, states:, 1:] = np.diff(out[:, states:], axis=-1)
        out[:, states:, 1] += initial[:, states:]
        values = out[0, :states].T
        for time, state in np.argwhere(~((values >= lowest) & (values < np.inf)))[:1]:
            code = codes.NEGATIVE if values[time, state] < lowest else codes.NOT_FINITE
            return code, grid[time], state
        return 0, 0, 0

    def _follow(self, rates: Rates, grid: Floats, y: Floats, path: Floats) -> tuple[int, float]:
        """Fill a column of `path` for each time. Return a failure's code or 0, and its time."""
        budget, reached, filled = self.max_evaluations, float(grid[0]), 0

        def counted_rates(t: float, y: Floats) -> Floats:
            nonlocal budget, reached
            budget, reached = budget - 1, t
            if budget < 0:
                raise _OutOfEvaluations
            return rates(t, y)

        try:
            with stepping():
                stepper = new_stepper(
                    self.name, counted_rates, grid[0], y, grid[-1],
                    rtol=self.rtol, atol=self.atol, max_step=self.max_step,
                )  # fmt: skip
                while stepper.status == "running":
                    stepper.step()
                    if stepper.status == "failed":
                        return codes.STEP_COLLAPSED, reached
                    passed = int(np.searchsorted(grid, stepper.t, side="right"))
                    if passed > filled:
                        path[:, filled:passed] = stepper.dense_output()(grid[filled:passed])
                        filled = passed
        except _OutOfEvaluations:
            return codes.TOO_MANY_STEPS, reached
        except ValueError:  # An implicit method met a Jacobian that is not finite.
            return codes.STEP_COLLAPSED, reached
        return 0, reached
