"""Running models forward: the deterministic and stochastic solvers, and their schedule."""

from typing import TYPE_CHECKING

from fitpop._core.lazy import on_first_use
from fitpop.solvers._deterministic.fixed_step import RK4, Euler, Mickens
from fitpop.solvers._deterministic.ode import Ode
from fitpop.solvers._linear_noise.solver import LinearNoise
from fitpop.solvers._simulate import simulate
from fitpop.solvers._solver import Solver
from fitpop.solvers._stochastic.replicates import StochasticTrajectory
from fitpop.solvers._stochastic.solvers import EulerMultinomial, Gillespie, TauLeap
from fitpop.solvers._trajectory import Trajectory

if TYPE_CHECKING:
    from fitpop.solvers._deterministic import failures
    from fitpop.solvers._deterministic.failures import NOT_FINITE, STEP_COLLAPSED, TOO_MANY_STEPS
    from fitpop.solvers._deterministic.fixed_step import FixedStep
    from fitpop.solvers._deterministic.maxima import UNDERFLOW, MaximaSolver
    from fitpop.solvers._deterministic.ode import METHODS
    from fitpop.solvers._deterministic.propagator import Deterministic, Propagator, Solved
    from fitpop.solvers._deterministic.steady import Seeds, SteadyStart, evaluated
    from fitpop.solvers._inputs import (
        Fitted,
        Inputs,
        ModelOrFit,
        Values,
        _numbers,
        filled_in,
        job_of,
        member_arrays,
        output_times,
        parameters_used,
        require_exactly,
        require_model,
        unpacked,
    )
    from fitpop.solvers._linear_noise.solver import Calls, Moments, require_linear_noise, updates
    from fitpop.solvers._master.absorption import absorption
    from fitpop.solvers._master.equation import DOUBTFUL, solve
    from fitpop.solvers._master.state_space import Chain, Generator, StateSpace
    from fitpop.solvers._schedule.grids import (
        distinct,
        divide_gaps,
        forecast_grid,
        steps_passed,
        usual_gap,
    )
    from fitpop.solvers._schedule.stops import Schedule
    from fitpop.solvers._solver import Job
    from fitpop.solvers._stochastic import run_table
    from fitpop.solvers._stochastic.jump_process import (
        Watched,
        changes_by_flow,
        describe,
        mortal_states,
        rounded_at_random,
        stops_between,
        watched_names,
        whole_counts,
    )
    from fitpop.solvers._stochastic.particles import Particles
    from fitpop.solvers._stochastic.replicates import Replicates, Stochastic, checked_seed
    from fitpop.solvers._stochastic.run_table import LARGEST_COUNT, NONE
else:
    __getattr__ = on_first_use(__name__)

__all__ = [
    "RK4", "Euler", "EulerMultinomial", "Gillespie", "LinearNoise", "Mickens", "Ode", "Solver",
    "StochasticTrajectory", "TauLeap", "Trajectory", "simulate",
]  # fmt: skip
