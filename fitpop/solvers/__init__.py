"""Running models forward: the solvers, with chance and without, and their schedule."""

from fitpop.solvers._deterministic.fixed_step import RK4, Euler, Mickens
from fitpop.solvers._deterministic.ode import Ode
from fitpop.solvers._linear_noise.solver import LinearNoise
from fitpop.solvers._simulate import simulate
from fitpop.solvers._solver import Solver
from fitpop.solvers._stochastic.replicates import StochasticTrajectory
from fitpop.solvers._stochastic.solvers import EulerMultinomial, Gillespie, TauLeap
from fitpop.solvers._trajectory import Trajectory

__all__ = [
    "RK4", "Euler", "EulerMultinomial", "Gillespie", "LinearNoise", "Mickens", "Ode", "Solver",
    "StochasticTrajectory", "TauLeap", "Trajectory", "simulate",
]  # fmt: skip
