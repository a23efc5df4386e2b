"""Optima found from random starts on eight published PEtab problems, beside CasADi.

The problems are read from petab/benchmarks in the folder that FITPOP_REFERENCE_DATA names. Each
side starts afresh until it has used its CPU time. Arguments, such as Boehm, choose problems.
"""

import contextlib
import math
import operator
import os
import sys
import time
import warnings
from pathlib import Path

import casadi
import numpy as np
from common import Result, one_core, show
from scipy import optimize

import fitpop as fp

SECONDS = 25
# A start has found the optimum if it ends within this of the best value known.
SAME = 0.1
# A single search can take minutes here, so it runs only when it is named.
SLOW = ("Brannmark",)
FUNCTIONS = {
    "neg": operator.neg, "inv": lambda x: 1 / x, "pow": operator.pow, "if": casadi.if_else,
    "exp": casadi.exp, "log": casadi.log, "<": operator.lt,
    "sum": lambda *terms: sum(terms), "product": lambda *factors: math.prod(factors),
}  # fmt: skip


def symbolic(node, values):
    if not node.args:
        return casadi.SX(node.leaf) if node.op == "number" else values[node.leaf]
    return FUNCTIONS[node.op](*(symbolic(arg, values) for arg in node.args))


def group_objective(objective):
    """One experiment's negative log-likelihood, by CVODES with forward sensitivities."""
    predictor, model = objective.predictor, objective.predictor.model
    x, p, t = (casadi.SX.sym("v", n) for n in (len(model.states), len(objective.names), 1))
    params = {name: casadi.SX(value) for name, value in objective.layout.fixed.items()}
    params |= dict(zip(objective.names, casadi.vertsplit(p), strict=True))
    states = dict(zip(model.states, casadi.vertsplit(x), strict=True))

    def integrator(values, times):
        rates = [(flow, symbolic(flow.rate.tree, values | states)) for flow in model._flows]
        ode = [sum(f.changes.get(state, 0) * rate for f, rate in rates) for state in model.states]
        options = {
            "reltol": 1e-8, "abstol": 1e-12, "disable_internal_warnings": True,
            "show_eval_warnings": False, "enable_reverse": False,
        }  # fmt: skip
        system = {"x": x, "p": p, "t": t, "ode": casadi.vertcat(*ode)}
        return casadi.integrator("run", "cvodes", system, 0, list(times), options)

    held = predictor.steady.params if predictor.steady else {}
    first = params | {name: symbolic(one.tree, params) for name, one in held.items()}
    initial = casadi.vertcat(*(symbolic(one.tree, first) for one in predictor.initial.values()))
    point = casadi.MX.sym("p", len(objective.names))
    start = casadi.Function("initial", [p], [initial])(point)
    if predictor.steady:
        start = integrator(first | {"t": casadi.SX(0)}, [1e7])(x0=start, p=point)["xf"]
    path = integrator(params | {"t": t}, predictor.grid[1:])(x0=start, p=point)["xf"]
    at_times, total = casadi.SX.sym("path", len(model.states), len(predictor.grid)), 0
    for series in objective.series:
        for row, place in enumerate(np.searchsorted(predictor.grid, series.output.times)):
            values = params | {name: one[row] for name, one in series.output.given.items()}
            values |= dict(zip(model.states, casadi.vertsplit(at_times[:, place]), strict=True))
            mean, seen = symbolic(series.output.expression.tree, values), series.observed[row]
            sigma = symbolic(series.spreads[0].tree, values)
            if isinstance(series.noise, fp.noise.LogNormal):
                mean, seen, total = casadi.log(mean), math.log(seen), total + math.log(seen)
            total += ((seen - mean) / sigma) ** 2 / 2 + casadi.log(sigma * math.sqrt(2 * math.pi))
    score = casadi.Function("score", [at_times, p], [total])
    return casadi.Function("group", [point], [score(casadi.horzcat(start, path), point)])


def peer_searches(problem):
    """The ends of L-BFGS-B from random starts, in the logarithms of the positive parameters."""
    objective = problem._objective
    logged = objective.lower > 0
    u = casadi.MX.sym("u", len(logged))
    x = casadi.vertcat(*(casadi.exp(u[at]) if one else u[at] for at, one in enumerate(logged)))
    total = sum(group_objective(p.objective)(x[p.places.tolist()]) for p in objective.parts)
    both = casadi.Function(
        "both", [u], [total, casadi.jacobian(total, u, {"allow_reverse": False})]
    )
    lower, upper, nominal = (
        np.log(one, where=logged, out=one.copy())
        for one in (objective.lower, objective.upper, objective.start)
    )
    assert abs(float(both(nominal)[0]) - problem.objective()) < 0.01

    def value_and_gradient(point):
        if time.process_time() > began + SECONDS:
            raise TimeoutError
        with contextlib.suppress(RuntimeError):
            value, gradient = both(point)
            if np.isfinite(np.append(gradient, value)).all():
                ends[-1] = min(ends[-1], float(value))
                return float(value), np.ravel(gradient)
        return 10 * abs(min(ends[-1], 1e20)) + 1, np.zeros(len(point))

    rng, ends, began = np.random.default_rng(0), [], time.process_time()
    with contextlib.suppress(TimeoutError), Path(os.devnull).open("w") as nowhere:
        while True:
            ends.append(math.inf)
            with contextlib.redirect_stderr(nowhere):
                start, bounds = rng.uniform(lower, upper), optimize.Bounds(lower, upper)
                optimize.minimize(
                    value_and_gradient, start, jac=True, method="L-BFGS-B", bounds=bounds
                )
    return ends, time.process_time() - began


def scattered_ends(problem, starts, seed):
    """The first search starts at the nominal values, so its time counts and its end does not."""
    return [one.objective for one in fp.fit(problem, starts=starts, seed=seed).starts[1:starts]]


def our_searches(problem):
    ends, began = [], time.process_time()
    while time.process_time() < began + SECONDS:
        ends += scattered_ends(problem, 11, len(ends))
    return ends, time.process_time() - began


def compared(name, problem):
    problem._objective.linearise(problem._objective.start)
    sides = our_searches(problem), peer_searches(problem)
    best = min(problem.objective(), *(min(ends) for ends, _ in sides))
    found = [sum(end <= best + SAME for end in ends) for ends, _ in sides]
    each = [used / n if n else math.inf for (_, used), n in zip(sides, found, strict=True)]
    counts = [
        f"{n} of {len(ends)} starts in {used:.0f} s" + f", at best {min(ends):.1f}" * (not n)
        for (ends, used), n in zip(sides, found, strict=True)
    ]
    agreement = f"{best:.2f}: {counts[0]}; the peer {counts[1]}"
    yield Result(f"{name}, for each optimum found", "CasADi under L-BFGS-B", *each, None, agreement)
    if name in ("Boehm", "Bruno"):
        began = time.process_time()
        missed = min(scattered_ends(problem, 50, 0)) - problem.objective()
        seconds = time.process_time() - began if missed < 0.01 else math.inf
        agreement = f"{missed:+.0e} from the published optimum"
        yield Result(f"{name}, starts=50", "a minute", seconds, 60, 1, agreement)


def run(names=()):
    if not (folder := os.environ.get("FITPOP_REFERENCE_DATA")):
        print("Skipped: FITPOP_REFERENCE_DATA is not set", file=sys.stderr)
        return []
    results = []
    with one_core(), warnings.catch_warnings(action="ignore", category=fp.FitpopWarning):
        for file in sorted(Path(folder).glob("petab/benchmarks/*/*.yaml")):
            name = file.parent.name.partition("_")[0]
            if name in names or not (names or name in SLOW):
                results += compared(name, fp.load_study(file))
    return results


if __name__ == "__main__":
    show(run(sys.argv[1:]))
