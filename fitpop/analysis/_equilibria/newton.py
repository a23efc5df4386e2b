"""Newton's method for states of rest, on many starts at once, and the totals that it must keep."""

from dataclasses import dataclass

import numpy as np

from fitpop._core.arrays import Bools, Floats, Ints
from fitpop.analysis._field import Field
from fitpop.model import Expression, Node, walk


@dataclass(frozen=True)
class Totals:
    """Sums of states that never change: `weights @ states == values`.

    Each row of `weights` has a 1 at its own entry of `pivots`, where the other rows have 0.
    """

    weights: Floats
    pivots: Ints
    values: Floats

    @classmethod
    def of(cls, field: Field, initial: Floats) -> "Totals":
        """Find the weighted sums whose rate of change is zero at states of every size."""
        count = len(initial)
        slopes = field.slopes(np.abs(trial_states(field, initial, 200 + 4 * count)))
        slopes = slopes[np.isfinite(slopes).all(axis=1)]
        slopes = np.vstack([slopes / _largest(slopes, axis=1), np.zeros((count, count))])
        units = _largest(slopes, axis=0)
        _, singular, vectors = np.linalg.svd(slopes / units, full_matrices=False)
        weights = vectors[singular <= 1e-10 * singular[0]]
        pivots = []
        for row, own in enumerate(weights):
            # The last state is eliminated, as R is by hand.
            pivot = int(np.flatnonzero(np.abs(own) > 0.1 * np.abs(own).max())[-1])
            own /= own[pivot]
            others = np.arange(len(weights)) != row
            weights[others] -= np.outer(weights[others, pivot], own)
            pivots.append(pivot)
        weights = np.where(np.abs(weights) > 1e-10, weights, 0) / units * units[0, pivots, None]
        whole = weights.round()
        weights = np.where(np.abs(weights - whole) < 1e-9 * np.abs(whole), whole, weights)
        return cls(weights, np.array(pivots, dtype=np.int64), weights @ initial)

    def reduce(self, jacobians: Floats) -> Floats:
        """Jacobians of the system in which the totals replace a state each."""
        free = np.setdiff1d(np.arange(self.weights.shape[1]), self.pivots)
        rows = jacobians[..., free, :]
        reduced: Floats = rows[..., free] - rows[..., self.pivots] @ self.weights[:, free]
        return reduced


def trial_states(field: Field, initial: Floats, count: int) -> Floats:
    """At least `count` states, of all the sizes that the rates and the start suggest."""
    rng = np.random.default_rng(0)
    shape = (count, len(initial))
    sizes = np.abs(np.concatenate([initial, field.params[0], _constants(field), [1.0]]))
    sizes = np.unique(np.log(sizes[(sizes > 0) & (sizes < np.inf)]))
    reach = np.abs(sizes).max() + 3
    typical = np.abs(initial).max() or 1.0
    states = np.exp(rng.uniform(-reach, reach, (count, 1)) + rng.normal(0, 2, shape))
    states[::2] = typical * rng.lognormal(-1, 1.5, shape)[::2]
    states[1::4] = np.exp(rng.uniform(-reach, reach, shape))[1::4]
    if field.model.equations:
        states *= rng.choice([-1, 1, 1], shape)
    states[rng.random(shape) < rng.uniform(-0.5, 1, (count, 1))] = 0
    # A state often rests near a ratio of two constants, which may lie beyond both.
    extra = (count // 2, len(initial))
    ratios = np.subtract(*rng.choice(sizes, (2, *extra))) + rng.normal(0, 0.5, extra)
    return np.vstack([states, np.exp(ratios.clip(-300, 300))])


def rest_equations(field: Field, states: Floats, totals: Totals | None) -> tuple[Floats, Floats]:
    """What must be zero at rest, and its derivatives. Each total stands in for one rate."""
    residuals, jacobians = field.slopes(states), field.jacobian(states)
    if totals is not None:
        residuals[:, totals.pivots] = states @ totals.weights.T - totals.values
        jacobians[:, totals.pivots] = totals.weights
    return residuals, jacobians


def equilibrated(jacobians: Floats, states: Floats) -> tuple[Floats, Floats, Floats]:
    """Jacobians freed of the states' units and the rates' sizes, and the scales that did it."""
    sizes = np.abs(states)
    columns = np.maximum(sizes, 1e-4 * _largest(sizes, axis=1))
    scaled = np.nan_to_num(jacobians * columns[:, None, :], posinf=0, neginf=0)
    rows = _largest(scaled, axis=2)
    return scaled / rows, rows[..., 0], columns


def newton(field: Field, starts: Floats, totals: Totals | None = None, steps: int = 80) -> Floats:
    """Where Newton's method leads. Its steps are the shortest ones where there is a choice."""
    states = starts.copy()
    moving = np.arange(len(states))
    with np.errstate(all="ignore"):
        for _ in range(steps):
            old = states[moving]
            part = field if len(field.params) == 1 else field.of(moving)
            residuals, jacobians = rest_equations(part, old, totals)
            scaled, rows, columns = equilibrated(jacobians, old)
            step = (np.linalg.pinv(scaled, rcond=1e-13) @ (residuals / rows)[..., None])[..., 0]
            new = old - step * columns
            # What cancels to rounding is zero, and a zero that nothing feeds stays so.
            noise = 1e-13 * columns * np.abs(step).max(axis=1, keepdims=True)
            new[np.abs(new) <= noise] = 0
            states[moving] = new
            moving = moving[(np.abs(new - old) > 1e-14 * np.abs(new)).any(axis=1)]
            if not moving.size:
                break
    return states


def at_rest(field: Field, states: Floats, totals: Totals | None, tolerance: float = 1e-11) -> Bools:
    """Whether moving the states by a share `tolerance` could account for every rate of change."""
    with np.errstate(all="ignore"):
        residuals, jacobians = rest_equations(field, states, totals)
        reach = np.nan_to_num(np.abs(jacobians * states[:, None, :]), posinf=0).sum(axis=2)
        rests = (np.abs(residuals) <= tolerance * reach) | (residuals == 0)
        # At a double root the derivative vanishes too, but the rate is lost in rounding.
        # A rate that merely dwindles, as exp(-x) does, is small on one side as well.
        beside = np.abs([field.slopes(0.9 * states), field.slopes(1.1 * states)]).min(axis=0)
        rests |= np.abs(residuals) <= 1e-14 * beside
        rests &= (np.abs(jacobians) > 0).any(axis=2) | ~_exp_out_of_range(field, states)[:, None]
    return np.asarray((rests & np.isfinite(states)).all(axis=1))


def _nodes(field: Field) -> set[Node]:
    return {node for rate in field.model._rates.values() for node in walk(rate.tree)}


def _constants(field: Field) -> list[float]:
    """The parts of the rates that hold no state, such as 1000 or area * density."""
    values = dict(zip(field.model.parameters, field.params[0], strict=True))
    parts = (Expression("", node) for node in _nodes(field) if node.op != "inv")
    return [float(part.evaluate(values)) for part in parts if set(part.names) <= set(values)]


def _exp_out_of_range(field: Field, states: Floats) -> Bools:
    """Whether an exponential is out of a float's range, which can flatten a rate to zero."""
    values, lost = field.named(states), np.zeros(len(states), dtype=bool)
    for node in _nodes(field):
        if node.op == "exp":
            lost |= np.abs(Expression("", node.args[0]).evaluate(values)) > 700
    return lost


def _largest(values: Floats, axis: int) -> Floats:
    largest = np.abs(values).max(axis=axis, keepdims=True)
    return np.where(largest > 0, largest, 1)
