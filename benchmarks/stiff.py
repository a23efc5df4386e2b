"""Stiff problems at equal error: a run against libRoadRunner, a gradient against CasADi's CVODES.

The PEtab problems are read from petab/benchmarks among the reference data, if they are there. The
peers' models are written from fitpop's declaration.
"""

import contextlib
import functools
import gc
import io
import itertools
import os
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import antimony
import cvodes
import numpy as np
import pandas as pd
import psutil
import roadrunner
import sympy
from common import Result, one_core, race, show

import fitpop as fp
from fitpop.model._symbolic import derivatives

# Of each state's largest value, and of the gradient's largest entry by the parameters' logarithms.
ERROR, GRADIENT_ERROR = 1e-6, 1e-5
FITS = 5000
timed = functools.partial(race, clock=time.process_time)


class Run(NamedTuple):
    model: fp.Model
    params: dict
    initial: dict
    times: np.ndarray

    @classmethod
    def of(cls, problem):
        """Of the problem's first group, at its start."""
        objective, model = problem._objective, problem.model
        part = objective.parts[0]
        predictor, values = part.objective.predictor, part.own(objective.named(objective.start))
        params, initial, _ = predictor.inputs(values)
        params = dict(zip(model.parameters, params.ravel().tolist(), strict=True))
        initial = dict(zip(model.states, initial.ravel().tolist(), strict=True))
        return cls(model, params, initial, predictor.grid)


ROBERTSON = Run(
    fp.Model(flows={"a": "A -> B: k1 * A", "b": "B -> C: k2 * B^2", "c": "B -> A: k3 * B * C"}),
    {"k1": 0.04, "k2": 3e7, "k3": 1e4},
    {"A": 1, "B": 0, "C": 0},
    np.append(0, np.logspace(-5, 5, 41)),
)
VAN_DER_POL = Run(
    fp.Model(equations={"x": "v", "v": "mu * (1 - x^2) * v - x"}),
    {"mu": 1000},
    {"x": 2, "v": 0},
    np.linspace(0, 3000, 101),
)


def by_fitpop(case, rtol, atol, method=None):
    solver = fp.Ode(method, rtol=rtol, atol=atol)
    return lambda: fp.simulate(*case, solver)._values


def by_roadrunner(case, rtol, atol):
    given = case.initial | case.params
    symbols = {name: sympy.Symbol(f"x{index}") for index, name in enumerate(given)}
    states = [str(symbols[state]) for state in case.model.states]
    slopes = derivatives(case.model, symbols | {"t": sympy.Symbol("time")})
    lines = [f"{state}' = {slope}" for state, slope in zip(states, slopes, strict=True)]
    lines += [f"{symbols[name]} = {value}" for name, value in given.items()]
    antimony.loadAntimonyString("\n".join(lines).replace("**", "^").replace("log(", "ln("))
    runner, times = roadrunner.RoadRunner(antimony.getSBMLString()), case.times.tolist()
    runner.timeCourseSelections = states
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = rtol, atol

    def simulate():
        runner.reset()
        return runner.simulate(times=times).T

    return simulate


def gradient_by_fitpop(problem, x, rtol, atol):
    objective = problem.replace(solver=fp.Ode(rtol=rtol, atol=atol))._objective
    points = itertools.cycle([x, np.nextafter(x, 0)])  # Groups remember their last point.

    def both():
        local = objective.linearise(next(points))
        return np.append(local.value, local.gradient)

    return both


def gradient_by_casadi(problem, x, mode, rtol, atol):
    return functools.partial(cvodes.likelihood(problem, rtol, atol, mode), x)


def loosest(solver, exact, allowed):
    """The solver at the loosest tolerance, in half decades, that keeps within `allowed`."""
    for rtol in 10 ** np.arange(-4, -12.1, -0.5):
        run = solver(rtol, 1e-3 * rtol)
        # Where CVODES gives up, CasADi prints all its inputs and raises.
        with contextlib.suppress(RuntimeError), contextlib.redirect_stderr(io.StringIO()):
            if (np.abs(np.reshape(run(), exact.shape) - exact) <= allowed).all():
                return run
    return None


def compare_runs(name, case):
    exact = by_fitpop(case, 1e-12, 1e-16, "LSODA")().reshape(len(case.initial), -1)
    allowed = ERROR * np.abs(exact).max(axis=1, keepdims=True)
    ours, peer = (
        loosest(functools.partial(by, case), exact, allowed) for by in (by_fitpop, by_roadrunner)
    )
    agreement = "both within 1e-6 of LSODA"
    return Result(f"{name}, a run", "libRoadRunner", *timed(ours, peer), 1, agreement)


def compare_gradients(name, problem):
    # Off the optimum, where the gradient would have no size to measure errors by.
    objective = problem._objective
    moved = objective.start * np.exp(0.1 * np.cos(np.arange(len(objective.start))))
    x = np.clip(moved, objective.lower, objective.upper)
    exact = gradient_by_casadi(problem, x, "forward", 1e-11, 1e-14)()
    allowed = GRADIENT_ERROR * np.append(abs(exact[0]), np.abs(exact[1:] * x).max() / np.abs(x))
    ours = loosest(functools.partial(gradient_by_fitpop, problem, x), exact, allowed)
    times = {
        mode: timed(ours, peer)
        for mode in ("forward", "adjoint")
        if (
            peer := loosest(functools.partial(gradient_by_casadi, problem, x, mode), exact, allowed)
        )
    }
    mode = min(times, key=lambda mode: times[mode][1])
    agreement = "both within 1e-5 of CVODES at 1e-11"
    yield Result(f"{name}, value and gradient", f"CVODES, {mode}", *times[mode], 2, agreement)
    if name == "Elowitz":  # One of its states decays by a factor of e^1700 in a unit of time.
        default = gradient_by_fitpop(problem, x, fp.Ode().rtol, None)
        assert (np.abs(default() - exact) <= allowed).all()
        yield Result(
            "the same at the default tolerances",
            "the row above",
            *timed(default, ours),
            None,
            agreement,
        )


def memory():
    """What the process holds after many fits of Robertson's reactions, and after a tenth."""
    model, params, initial, times = ROBERTSON
    exact, rng, held = fp.simulate(*ROBERTSON)["A"], np.random.default_rng(0), []
    for count in (FITS // 10, FITS - FITS // 10):
        for _ in range(count):
            table = pd.DataFrame({"t": times, "A": rng.normal(exact, 0.01)})
            problem = fp.Problem(
                model, table, time="t", observe=[fp.Observe("A", "A")],
                params=params | {"k1": fp.Param(0.05, 0)}, initial=initial,
            )  # fmt: skip
            fit = fp.fit(problem)
            assert fit.converged
            assert abs(fit.params["k1"] - params["k1"]) < 7 * fit.stderr["k1"]
        gc.collect()
        held.append(psutil.Process().memory_info().rss / 1e6)
    work, agreement = f"memory after {FITS:,} stiff fits", "the truth within 7 standard errors"
    return Result(work, "that after a tenth of them", *held[::-1], 0.98, agreement, "MB")


def published(*names):
    folder = os.environ.get("FITPOP_REFERENCE_DATA")
    for name in names if folder else ():
        for file in Path(folder).glob(f"petab/benchmarks/{name}_*/*.yaml"):
            yield name, fp.load_study(file)


def run():
    with one_core(), warnings.catch_warnings():
        warnings.simplefilter("ignore", fp.FitpopWarning)
        runs = {"Robertson": ROBERTSON, "Van der Pol at μ = 1000": VAN_DER_POL}
        runs |= {name: Run.of(problem) for name, problem in published("Boehm", "Elowitz")}
        problems = published("Boehm", "Elowitz", "Brannmark")
        return [
            *itertools.starmap(compare_runs, runs.items()),
            *itertools.chain(*itertools.starmap(compare_gradients, problems)),
            memory(),
        ]


if __name__ == "__main__":
    show(run())
