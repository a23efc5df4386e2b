"""The model's side of an observation and its noise, and which of their names are columns."""

from collections.abc import Collection, Iterator

import pandas as pd

from fitpop._core.arrays import Floats
from fitpop._core.calendar import is_date
from fitpop._core.errors import ModelError, SettingError, shorten, unknown_name
from fitpop.model import Expression, Model, Node
from fitpop.problem._columns import numbers, whole_column
from fitpop.problem._observe import Observe


def model_side(
    observe: Observe, model: Model, frame: pd.DataFrame, params: Collection[str]
) -> tuple[Expression, list[Expression], dict[str, Floats]]:
    """The model's value, the spreads, and the columns that they use.

    A name is a column only if nothing else has it, and only in the column's own spelling: a
    forgotten parameter `k` must not be read from a column `K`.
    """
    label, taken = shorten(observe._label), {"t", *model.states, *model.parameters, *params}
    expression = model._parse(observe.model, f"the model's side of {label}", [*params, *frame])
    spreads = list(spreads_of(observe, model, frame.columns, taken))
    used = dict.fromkeys(name for one in (expression, *spreads) for name in one.names)
    columns = [name for name in used if name not in taken and name in frame.columns]
    if columns and (own := whole_column(frame, observe.data)) in columns:
        raise SettingError(
            f"In {label}: {own} is the observed column, and cannot predict itself. "
            f"Expected states, parameters or other columns; the states are {shorten(model.states)}."
        )
    return expression, spreads, {name: numbers(frame, name) for name in columns}


def spreads_of(
    observe: Observe, model: Model, columns: Collection[object] = (), taken: Collection[str] = ()
) -> Iterator[Expression]:
    """Text that is the name of a column as it stands, spaces and all, needs no backticks."""
    for text in observe.noise._spreads if observe.noise else ():
        is_column = isinstance(text, str) and text in columns
        try:
            spread = model._parse(text, f"the noise of {observe._label}", [*columns, *taken])
            is_column = is_column and not all(name in taken for name in spread.names)
        except ModelError:
            if not is_column:
                raise
        yield Expression(str(text), Node("name", (), text)) if is_column else spread


def parameters_in(
    label: str, names: Collection[str], model: Model, params: Collection[str], frame: pd.DataFrame
) -> list[str]:
    """Those of an output's names that are parameters. One that is nothing at all is refused."""
    own = (*model.states, "t")
    found = [n for n in names if not (n in own or n.startswith("incidence(") or is_date(n))]
    for name in found:
        if name not in params:
            hint = "Use incidence(flow) for a flow." if name in model.flows else ""
            message = unknown_name("name", name, [*own, *model.derived, *params, *frame.columns])
            raise SettingError(f"In {shorten(label)}: {message} {hint}".strip())
    return found
