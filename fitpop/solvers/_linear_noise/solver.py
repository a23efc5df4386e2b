"""The solver that has a problem scored by a Kalman filter."""

from dataclasses import dataclass, fields

from fitpop._core.advice import Text, advise
from fitpop._core.arrays import Floats
from fitpop._core.errors import SettingError
from fitpop.model import Model
from fitpop.solvers._deterministic.ode import Ode
from fitpop.solvers._deterministic.propagator import Deterministic
from fitpop.solvers._solver import Integrator, Job
from fitpop.solvers._trajectory import Trajectory


@dataclass(frozen=True, repr=False, kw_only=True)
class LinearNoise(Deterministic):
    """Fit a flow model with its chance, by the linear-noise approximation and a Kalman filter.

    Each row is predicted from the rows before it. The likelihood has exact gradients and no Monte
    Carlo error. `simulate` gives the approximation's mean, which is the path of `Ode`.

    Args:
        rtol: The relative tolerance of a step, as in `Ode`.
        max_step: The longest step. Set it below the width of any short pulse in a rate.
    """

    rtol: float = 1e-8
    max_step: float | None = None

    def __post_init__(self) -> None:
        _ = self._ode

    def __repr__(self) -> str:
        chosen = [f.name for f in fields(self) if getattr(self, f.name) != f.default]
        return f"LinearNoise({', '.join(f'{name}={getattr(self, name)!r}' for name in chosen)})"

    @property
    def _ode(self) -> Ode:
        return Ode(rtol=self.rtol, max_step=self.max_step)

    def _integrator(self, model: Model, counted: tuple[str, ...], grid: Floats) -> Integrator:
        return self._ode._integrator(model, counted, grid)

    def _steps_over(self, grid: Floats) -> int:
        return self._ode._steps_over(grid)

    def _advice(self) -> str:
        return "Look for a rate that is negative or undefined there, or tighten rtol."

    def _simulate(self, job: Job) -> Trajectory:
        if job.replicates is not None:
            raise SettingError(
                f"{self} simulates the mean path alone, "
                + advise("so {replicates} has no use. For runs by chance, give ")
                + Text("solver=", "")
                + advise("{gillespie}.")
            )
        return super()._simulate(job)
