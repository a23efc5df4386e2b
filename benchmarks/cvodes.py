"""A problem's negative log-likelihood and its gradient by CasADi's CVODES, from its declaration.

It covers groups, switches, a start from the steady state, and normal and log-normal noise.
"""

import functools
import itertools
import math
import operator

import casadi
import numpy as np

import fitpop as fp
from fitpop.model._parser import COMPARISONS

# A run to the steady state is this many times as long as the data.
UNTIL_REST = 1e4
OPERATIONS = {
    "sum": lambda *terms: sum(terms),
    "product": lambda *factors: math.prod(factors),
    "neg": operator.neg,
    "inv": lambda x: 1 / x,
    "pow": operator.pow,
    "if": casadi.if_else,
    "and": lambda *tests: functools.reduce(casadi.logic_and, tests),
    "or": lambda *tests: functools.reduce(casadi.logic_or, tests),
    **dict(zip(("<", "<=", ">", ">="), (casadi.lt, casadi.le, casadi.gt, casadi.ge), strict=True)),
}


def evaluated(node, values, phase=None):
    """A condition tests `phase`, a time between two switches, in place of t."""
    if node.op in ("number", "name"):
        return node.leaf if node.op == "number" else values[node.leaf]
    if node.op in COMPARISONS and phase is not None:
        values = values | {"t": phase}
    operation = OPERATIONS.get(node.op) or getattr(casadi, node.op)
    return operation(*(evaluated(arg, values, phase) for arg in node.args))


def column(expressions, values):
    return casadi.vertcat(*(evaluated(one.tree, values) for one in expressions))


def system_of(model, *, clock_runs=True):
    y, p = casadi.SX.sym("y", len(model.states)), casadi.SX.sym("p", len(model.parameters))
    t, phase = casadi.SX.sym("t"), casadi.SX.sym("phase")
    values = dict(zip([*model.states, *model.parameters], [*y.nz, *p.nz], strict=True))
    values["t"] = t if clock_runs else phase
    rates = {name: evaluated(rate.tree, values, phase) for name, rate in model._rates.items()}
    slopes = [
        rates[state]
        if model.equations
        else sum(flow.changes.get(state, 0) * rates[flow.name] for flow in model._flows)
        for state in model.states
    ]
    return {"x": y, "p": casadi.vertcat(p, phase), "t": t, "ode": casadi.vertcat(*slopes)}


class Paths:
    """Solves each group over its grid. Groups that come to rest alike do so once."""

    def __init__(self, model, options):
        self.model, self.options, self.rests = model, options, {}

    def run(self, start, values, times, phase, **how):
        system, p = system_of(self.model, **how), [values[n] for n in self.model.parameters]
        solve = casadi.integrator("solve", "cvodes", system, times[0], times[1:], self.options)
        return solve(x0=start, p=casadi.vertcat(*p, phase))["xf"]

    def start(self, predictor, values):
        if (steady := predictor.steady) is None:
            return column(predictor.initial.values(), values)
        held = values | {name: evaluated(x.tree, values) for name, x in steady.params.items()}
        start = column(predictor.initial.values(), held)
        key = str([start, *(held[name] for name in self.model.parameters)])
        if key not in self.rests:
            times = [0, UNTIL_REST * steady.span]
            self.rests[key] = self.run(start, held, times, steady.t0, clock_runs=False)
        states = dict(zip(self.model.states, casadi.vertsplit(self.rests[key]), strict=True))
        states |= {name: evaluated(x.tree, values | states) for name, x in steady.reset.items()}
        return casadi.vertcat(*states.values())

    def of(self, predictor, values):
        """The states by time. The method starts afresh at each switch."""
        grid = predictor.grid
        switches = {float(evaluated(one.tree, values)) for one in self.model._switch_times}
        cuts = sorted({grid[0], grid[-1], *(t for t in switches if grid[0] < t < grid[-1])})
        states = {grid[0]: self.start(predictor, values)}
        for begin, end in itertools.pairwise(cuts):
            times = [begin, *grid[(grid > begin) & (grid < end)], end]
            path = self.run(states[begin], values, times, (begin + end) / 2)
            states.update(zip(times[1:], casadi.horzsplit(path), strict=True))
        return casadi.horzcat(*(states[t] for t in grid))


def score(series, path, grid, states, values):
    at = np.searchsorted(grid, series.output.times).tolist()
    values = values | {state: path[row, at].T for row, state in enumerate(states)}
    values |= {name: casadi.DM(one.values) for name, one in series.output.columns.items()}
    mean, sigma = (evaluated(x.tree, values) for x in (series.output.expression, *series.spreads))
    observed, constant = series.observed, len(at) * math.log(2 * math.pi) / 2
    if isinstance(series.noise, fp.noise.LogNormal):
        observed, mean = np.log(observed), casadi.log(mean)
        constant += observed.sum()
    else:
        assert isinstance(series.noise, fp.noise.Normal)
    return casadi.sum1(((mean - observed) / sigma) ** 2 / 2 + casadi.log(sigma)) + constant


def likelihood(problem, rtol, atol, mode):
    """A function from the estimates to the value and its gradient, "forward" or by "adjoint"."""
    objective, is_forward = problem._objective, mode == "forward"
    options = {"reltol": rtol, "abstol": atol, "max_num_steps": 100_000}
    options |= {"enable_reverse" if is_forward else "enable_forward": False}
    options |= {"disable_internal_warnings": True, "show_eval_warnings": False}
    free = {name: casadi.MX.sym(name) for name in objective.names}
    values, solver = dict(objective.named(objective.start)) | free, Paths(problem.model, options)
    paths, stand_ins, value = [], [], 0
    for part in objective.parts:
        own, predictor = dict(part.own(values)), part.objective.predictor
        paths.append(solver.of(predictor, own))
        stand_ins.append(casadi.MX.sym("path", paths[-1].shape))
        for series in part.objective.series:
            value += score(series, stand_ins[-1], predictor.grid, problem.model.states, own)
    x, flat, stand_in = (casadi.veccat(*parts) for parts in (free.values(), paths, stand_ins))
    slopes = [casadi.gradient(value, by) for by in (x, stand_in)]
    value, direct, by_paths = casadi.Function("fit", [x, stand_in], [value, *slopes]).expand()(
        x, flat
    )
    if is_forward:
        # Only the parameters that move the states need a direction.
        moving = casadi.vertcat(*(one for one in free.values() if casadi.depends_on(flat, one)))
        seeds = casadi.DM.eye(moving.numel())
        through = casadi.jacobian(moving, x).T @ casadi.jtimes(flat, moving, seeds).T @ by_paths
    else:
        through = casadi.jtimes(flat, x, by_paths, True)
    both = casadi.Function("both", [x], [casadi.vertcat(value, direct + through)])
    return lambda at: both(at).full().ravel()
