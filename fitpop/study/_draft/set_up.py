"""The tables of a study that concern its model, with starts taken from the data."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fitpop._core.arrays import Floats
from fitpop._core.errors import DataError
from fitpop.parameters import in_group


@dataclass(frozen=True)
class SetUp:
    """`notes` are for the reader of its results, and `remarks` are comments on parameters."""

    name: str
    tables: dict[str, Any]
    guesses: list[str]
    notes: list[str] = field(default_factory=list)
    remarks: dict[str, str] = field(default_factory=dict)


def with_starts(set_up: SetUp, estimates: Mapping[str, float], digits: int) -> SetUp:
    """The set-up with each start that it states moved to its estimate, rounded."""
    params = set_up.tables["params"]
    moved = {name: free(value, digits) for name, value in estimates.items() if name in params}
    return replace(set_up, tables=set_up.tables | {"params": params | moved})


def each(name: str, starts: Mapping[str, float]) -> dict[str, Any]:
    """A parameter that each group has for itself, with that group's start."""
    if "" in starts:
        return {name: free(starts[""])}
    own = {in_group(name, label): free(start) for label, start in starts.items()}
    return {name: shared(starts) | {"each": True}, **own}


def shared(starts: Mapping[str, float]) -> dict[str, float]:
    return free(float(np.median(list(starts.values()))))


def free(start: float, digits: int = 3) -> dict[str, float]:
    return {"start": rounded(start, digits), "lower": 0}


def rounded(value: float, digits: int = 3) -> float:
    near = float(f"{value:.{digits}g}")
    return int(near) if near.is_integer() and abs(near) < 1e15 else near


def early_growth(times: Floats, values: Floats) -> tuple[float, float]:
    """The exponential rate up to the peak, and the level that it gives at the first time."""
    if not (values > 0).any():
        raise DataError("The counts never rise. Name others with --counts.")
    rising = (np.arange(len(values)) <= values.argmax()) & (values > 0)
    span = times[-1] - times[0]
    if len(np.unique(times[rising])) < 2:
        return 3 / span, values.max()
    slope, intercept = np.polyfit(times[rising] - times[0], np.log(values[rising]), 1)
    return max(slope, 1 / span), float(np.exp(max(intercept, -20)))
