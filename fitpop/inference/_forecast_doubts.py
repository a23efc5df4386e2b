"""What a forecast's reader should know of its change, its columns and its weights."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from fitpop._core.errors import shorten
from fitpop.inference._bands import Draws
from fitpop.likelihood._output import Output
from fitpop.model._expression import Expression

_ENTANGLED = 0.9


def on_change(draws: Draws, changes: Mapping[str, Expression]) -> list[str]:
    """A change may miss the initial states, or undo the correlation of two parameters."""
    table = pd.DataFrame(draws.points, columns=list(draws.fit.params))
    sentences = []
    predictor = draws.fit._objective.predictor
    for name, new in changes.items():
        states = [state for state, start in predictor.initial.items() if name in start.names]
        if states and draws.projection.at > predictor.grid[0]:
            t0 = draws.fit.problem._timeline.describe(predictor.grid[0])
            sentences.append(
                f"{name} changes in the rates, but the initial {', '.join(states)} used its old "
                f"value, and the states go on from there. To change both, give at={t0}."
            )
        if name not in table or set(new.names) & set(table):
            continue
        correlation = table.corr()[name].drop(list(changes), errors="ignore")
        for other in correlation.index[correlation.abs() > _ENTANGLED][:1]:
            sentences.append(
                f"{name} is set to {new.text} in every draw while {other}, which the data tie to "
                f"it (correlation {correlation[other]:.3f}), still varies. That widens the bands. "
                f'For a relative change, give an expression such as "0.5 * {name}".'
            )
    return sentences


def on_columns(label: str, output: Output) -> list[str]:
    return [
        f"{shorten(label)} uses the column {shorten(name)}, which the forecast holds at its last "
        f"value, {column.at(output.times[-1:])[0]:g}. For other values, add rows with later times "
        f"to the table, in which {shorten(label)} is empty."
        for name, column in output.columns.items()
        if np.ptp(column.values) and output.times[-1] > max([*column.times, *column.other_times])
    ]


def on_weights(table: pd.DataFrame) -> list[str]:
    return [
        f"{shorten(label)} has weights, and a time that is not in the data has none, so there is "
        "no band for a new observation there. Give the series a noise model to get one."
        for label in table["series"][table["new_low"].isna()].unique()
    ]
