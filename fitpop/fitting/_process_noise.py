"""How far chance in the process would move the estimates of a deterministic fit.

To first order, the estimates move by their covariance times the change in the gradient. An adjoint
of the linearised model gives the change that one extra event of each flow makes in that gradient,
and the events' variance is their rate.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import linalg

from fitpop._core.advice import advise
from fitpop._core.arrays import Floats, Ints
from fitpop._core.display import first_few, number
from fitpop._core.doubts import Doubt
from fitpop.likelihood import Objective
from fitpop.model import incidence_name
from fitpop.solvers import Propagator, distinct

# A 95% interval that is this many times too narrow holds the truth 84% of the time.
_TOO_NARROW = 1.4
_TIMES = 200
# States that never reach this are taken to be shares or amounts, and not individuals.
_LEAST_POPULATION = 10
_MOST_STATES = 100


def can_widen(objective: Objective) -> bool:
    """Whether the fit is to counts, and leaves out the process noise of its flows."""
    model = objective.parts[0].objective.predictor.model
    is_counts = all(s.observed.min() >= 0 and not np.any(s.observed % 1) for s in objective.series)
    has_flows = bool(model.flows) and len(model.states) <= _MOST_STATES
    return is_counts and has_flows and not objective.has_process_noise


def on_process_noise(objective: Objective, factors: Mapping[str, float]) -> tuple[Doubt, ...]:
    """A doubt if one of the `widening` factors is large enough to matter."""
    model, hidden = objective.parts[0].objective.predictor.model, objective.layout.hidden
    worst = sorted(factors, key=lambda name: -factors[name])
    if not (worst := [n for n in worst if factors[n] >= _TOO_NARROW and n not in hidden]):
        return ()
    listed = first_few([f"{number(factors[name], 2)} for {name}" for name in worst], 4)
    needs = ["a noise model such as the negative binomial"] * objective.is_least_squares
    needs += ["a state in place of the delay"] * any(s.output.delay for s in objective.series)
    if any(set(model.states) & set(one.value.names) for one in model._system.guards.values()):
        needs.append("tanh in place of the threshold")
    finding = (
        "This fit leaves out the chance in the process, so its intervals are likely to be too "
        f"narrow. If each unit of a state is one individual, the factor is about {listed}."
    )
    changes = f", with {' and '.join(needs)}." if needs else "."
    advice = advise("To allow for it, use {linear_noise}") + changes
    return (Doubt("process-noise", finding, advice, worst),)


def widening(
    objective: Objective, x: Floats, errors: Floats, covariance_of: Callable[[Ints], Floats]
) -> dict[str, float]:
    """For each estimate, the factor by which process noise would raise its standard error."""
    sigma_squared = objective.variance(objective.value(x)) if objective.is_least_squares else 1.0
    added = np.zeros(len(x))
    with np.errstate(all="ignore"):
        for part in objective.parts:
            if len(part.places):
                covariance = np.nan_to_num(covariance_of(part.places), posinf=0, neginf=0)
                variance = _variance_of_gradient(part.objective, x[part.places])
                added[part.places] += np.diag(covariance @ variance @ covariance)
        factors = np.sqrt(1 + added / (sigma_squared * errors) ** 2)
    return {n: float(f) for n, f in zip(objective.names, factors, strict=True) if np.isfinite(f)}


def _variance_of_gradient(objective: Objective, x: Floats) -> Floats:
    """An event is taken to leave a deviation as it is."""
    predictor, values = objective.predictor, objective.named(x)
    model, counted, stops = predictor.propagator.model, predictor.propagator.counted, predictor.grid
    times = distinct(np.append(stops, np.linspace(stops[0], stops[-1], _TIMES)), 1e-9)
    path = Propagator(model, objective.solver, times, counted).run(*predictor.inputs(values))
    states = path.values[0, : len(model.states), :, 0]
    if len(times) < 2 or not states.max() >= _LEAST_POPULATION:
        return np.zeros((len(x), len(x)))
    middles, gaps = (times[1:] + times[:-1]) / 2, np.diff(times)
    known = {**values, "t": middles}
    known |= dict(zip(model.states, (states[:, 1:] + states[:, :-1]) / 2, strict=True))
    known |= {name: one.pieces(values).at(middles)[0, 0] for name, one in predictor.curves.items()}
    names = [*model.states, *map(incidence_name, counted)]
    tangents = dict(zip(model.states, np.eye(len(names))[:, :, None], strict=False))
    rates, changes = (
        np.zeros((len(model.flows), len(gaps))),
        np.zeros((len(model.flows), len(names))),
    )
    slopes = np.zeros((len(model.flows), len(names), len(gaps)))
    for at, flow in enumerate(model._flows):
        rates[at], slopes[at] = flow.rate.evaluate(known), flow.rate.differentiate(known, tangents)
        changes[at] = [flow.changes.get(n, n == incidence_name(flow.name)) for n in names]
        if sigma := model._white_noise.get(flow.name):
            rates[at] += (sigma.evaluate(known) * rates[at]) ** 2
    jacobians = np.nan_to_num(np.einsum("fi,fjt->tij", changes, slopes), posinf=0, neginf=0)
    halves = linalg.expm(jacobians * gaps[:, None, None] / 2)
    pulls = _pulls(objective, values, names, times)
    adjoint, by_event = pulls[-1], np.empty((len(gaps), len(x), len(changes)))
    for at in reversed(range(len(gaps))):
        adjoint = adjoint @ halves[at]
        by_event[at] = adjoint @ changes.T
        adjoint = adjoint @ halves[at] + pulls[at]
    return np.asarray(np.einsum("taf,ft,tbf->ab", by_event, np.abs(rates) * gaps, by_event))


def _pulls(
    objective: Objective, values: Mapping[str, Any], names: list[str], times: Floats
) -> Floats:
    """By time, parameter and name, how an observed state or running count moves the gradient."""
    predictor, seeds = objective.predictor, objective.layout.seeds
    solved = predictor.solve(values, seeds=seeds)
    pulls = np.zeros((len(names), len(times), len(objective.names)))
    for index, one in enumerate(objective.series):
        mean, jacobian, known, _ = predictor.slopes(index, values, seeds, solved)
        output, weights = one.output, 1.0 if one.weights is None else one.weights
        if one.noise is not None:
            weights = one.noise._slopes(one.observed, mean, *one.spreads_at(known)).mean_information
        lag = output.delay.mean(output.delay.args(values)).item() if output.delay else 0
        for name in set(names).intersection(output.expression.names):
            pull = (jacobian * weights * output.expression.differentiate(known, {name: 1.0})).T
            is_count = name not in predictor.initial
            for sign, ends in [(1, output.times), (-1, output.opens)][: 1 + is_count]:
                places = np.interp(ends - lag * is_count, times, range(len(times))).round()
                np.add.at(pulls[names.index(name)], places.astype(int), sign * pull)
    return pulls.transpose(1, 2, 0)
