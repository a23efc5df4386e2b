"""What a user says of a start from the steady state, checked and applied to one group's rows."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fitpop._core.errors import DataError, SettingError, require_known, shorten
from fitpop._core.labels import matching_label
from fitpop.model import Expression, Model, Node, by_entry, named_entries
from fitpop.problem._columns import numbers
from fitpop.solvers import parameters_used


def checked_steady_state(
    given: object, model: Model, params: Collection[str], groups: Collection[str]
) -> dict[str, Any] | None:
    """As plain values, with an entry for each stratum. None is for an ordinary start."""
    if given is None or given is False:
        return None
    if not model.states:
        raise SettingError(f"{model.name} has no states, so leave out steady_state.")
    if not isinstance(given, Mapping | bool):
        raise SettingError(
            'steady_state is True, or a mapping such as {"params": {"dose": 0}}, not '
            f"{shorten(given)}."
        )
    stated = dict(given) if isinstance(given, Mapping) else {}
    require_known("key of steady_state", stated, ["params", "reset", "groups"])
    names = {"params": list(dict.fromkeys([*model.parameters, *params])), "reset": model.states}
    for key in stated.keys() & names:
        entries = named_entries(f"{key} in steady_state", stated[key])
        stated[key] = by_entry(model._strata, entries, names[key])
    require_known("state to reset", stated.get("reset", ()), model.states)
    if "groups" in stated:
        listed = stated["groups"]
        listed = listed if isinstance(listed, list | tuple) else [listed]
        stated["groups"] = [matching_label(one, groups) for one in listed]
        require_known("group in steady_state", stated["groups"], groups)
    return stated


def of_group(stated: Mapping[str, Any] | None, label: str) -> dict[str, Any] | None:
    if stated is None or label not in stated.get("groups", [label]):
        return None
    return {key: value for key, value in stated.items() if key != "groups"}


class Formulas(NamedTuple):
    """The parameters until rest, and the states after it. Both are empty for an ordinary start."""

    params: dict[str, Expression]
    reset: dict[str, Expression]
    # The same, with nothing in place of the states.
    of_parameters: list[Expression]


def steady_formulas(
    stated: Mapping[str, Any],
    model: Model,
    initial: Mapping[str, Expression],
    given: Collection[str],
    frame: pd.DataFrame,
) -> Formulas:
    acting = parameters_used(model, initial.values())
    require_known("parameter of the rates or the initial states:", stated.get("params", ()), acting)
    known = [*acting, *given]
    params = {
        name: _formula(text, f"{name} in steady_state", known, frame)
        for name, text in stated.get("params", {}).items()
    }
    reset = {
        state: _formula(text, f"the reset of {state}", [*known, *model.states], frame)
        for state, text in stated.get("reset", {}).items()
    }
    nothing = dict.fromkeys(model.states, 0.0)
    return Formulas(params, reset, [_filled(one, nothing) for one in (params | reset).values()])


def _formula(text: object, where: str, known: Collection[str], frame: pd.DataFrame) -> Expression:
    """With the one value of each column in place of its name."""
    parsed, cells = Expression.parse(text, where), {}
    for name in parsed.names:
        if name in known:
            continue
        require_known(f"name in {where}:", [name], dict.fromkeys([*known, *frame.columns]))
        column = numbers(frame, name)
        values = np.unique(column[~np.isnan(column)])
        if len(values) != 1:
            found = f"both {values[0]:g} and {values[1]:g}" if len(values) else "no value"
            raise DataError(f"The column {shorten(name)} gives {where}, and has {found}.")
        cells[name] = float(values[0])
    return _filled(parsed, cells)


def _filled(expression: Expression, values: Mapping[str, float]) -> Expression:
    def filled(node: Node) -> Node:
        if node.op == "name" and node.leaf in values:
            return Node("number", (), values[str(node.leaf)])
        return node._replace(args=tuple(map(filled, node.args)))

    return Expression(expression.text, filled(expression.tree))
