"""The probability that an outbreak is over, from a forecast's runs by chance."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fitpop._core.arrays import Floats
from fitpop._core.display import first_few
from fitpop.analysis._infection import dying_out
from fitpop.likelihood._objective import Objective
from fitpop.likelihood._predictor import Output
from fitpop.model._expression import Expression
from fitpop.model._parser import Node
from fitpop.problem import Problem


def survivors(objective: Objective, outputs: Sequence[Output], change_at: float) -> list[Output]:
    """The sum of what may die out, at the times that are run by chance; or else nothing."""
    names = dying_out(objective.predictor.model) if objective.follows_chance else []
    times = np.unique(np.concatenate([one.times for one in outputs]))
    times = times[times >= min(objective.predictor.grid[-1], change_at)]
    if not (names and times.size):
        return []
    text = " + ".join(names) if len(names) < 5 else f"the sum of {first_few(names, 3)}"
    total = Expression(text, Node("sum", tuple(Node("name", (), name) for name in names)))
    return [Output(total, (), times, times)]


def extinction_table(output: Output, counts: Floats, problem: Problem) -> pd.DataFrame:
    """`counts` are by run and time."""
    times, share = problem._timeline.shown(output.times), (counts < 0.5).mean(axis=0)
    return pd.DataFrame({"of": output.expression.text, "time": times, "probability": share})


def on_extinction(table: pd.DataFrame | None) -> tuple[str, ...]:
    if table is None:
        return ()
    if "group" in table:
        rows = table.drop_duplicates("group", keep="last")
        pairs = zip(rows["probability"], rows["group"], strict=True)
        amount = first_few([f"{_percent(share)} in {group}" for share, group in pairs])
    else:
        amount = _percent(table["probability"].iloc[-1])
    return (
        "The bands start from the states given the data, and include the chance in the process. "
        f"The probability that {table['of'].iloc[0]} has died out by the last time is {amount}.",
    )


def _percent(share: float) -> str:
    return "under 1%" if share < 0.01 else "over 99%" if share > 0.99 else f"{share:.0%}"
