"""A model's stops and events, laid out for `drivers.jumps`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fitpop._core.arrays import Floats, Ints
from fitpop._core.errors import SettingError
from fitpop.model._event import ParsedEvent
from fitpop.model._model import Model
from fitpop.parameters._piecewise import Pieces
from fitpop.solvers._schedule import Schedule, Stops, actions, jump_code
from fitpop.solvers._stochastic.jump_process import compiled_propensities

# As a share of the run, the briefest that a condition on time may hold and be sure to be seen.
_BRIEFEST = 1e-6


def stops_between(
    model: Model, times: Floats, params: Floats, curves: Mapping[str, Pieces]
) -> Stops:
    """The stops that are no outputs, and one at infinity. `params` is by member and name."""
    stops = Stops.of(model, times, params[:, None], curves)
    if stops.undefined.any():
        Schedule(model, times, params).defined()
        raise SettingError("These parameters leave the time of an event undefined.")
    kept = stops.actions[stops.order, actions.KIND] != actions.OUTPUT
    at = np.full((len(kept), kept[0].sum() + 1), np.inf)
    order = np.zeros(at.shape, np.int64)
    at[:, :-1], order[:, :-1] = (x[kept].reshape(len(kept), -1) for x in stops[:2])
    return stops._replace(times=at, order=order)


def jumps_of(model: Model, stops: Stops, span: float) -> tuple[Any, ...]:
    """It holds addresses, so it is made in the process that uses it."""
    code = compiled_propensities(model)
    orders = np.full((len(model._events), len(model.states)), -1)
    for order, event in zip(orders, model._events, strict=True):
        order[: len(event.values)] = _rounding_order(model, event)
    # Arrays that arrive from another process may be read-only, which kernels do not accept.
    arrays = tuple(np.require(array, None, ("C", "W")) for array in stops)
    steady = code.steady.address if code.GUARDS_TIME else 0
    return jump_code(model), arrays, orders, steady, _BRIEFEST * span


def _rounding_order(model: Model, event: ParsedEvent) -> Ints:
    """States whose new values use one another are neighbours, so that each such sum is kept."""
    groups: list[list[str]] = []
    for state, new in event.values.items():
        linked = [name for name in event.values if name == state or name in new.names]
        joined = [name for group in groups if set(group) & set(linked) for name in group]
        groups = [group for group in groups if not set(group) & set(linked)]
        groups.append(list(dict.fromkeys(joined + linked)))
    return np.array([model.states.index(state) for group in groups for state in group])
