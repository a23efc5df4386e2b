"""A set-up: the tables of a study that concern its model, their starts, and their text."""

import datetime
import json
import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fitpop._core.arrays import Floats
from fitpop._core.errors import DataError
from fitpop.parameters import in_group

_ABOUT = {
    "data": "The path counts from this file's folder.",
    "model": "`fitpop models` lists the catalogue. Or declare a model by its flows.",
    "params": "A table is estimated, from its start and within its bounds. A number is fixed.",
    "initial": "The states at the start, as numbers or expressions of the parameters.",
    "derived": "Further quantities to report, each with its standard error.",
    "observe": "What in the data is compared with what in the model.",
    "solver": "How the model is run.",
}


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


def with_none_shared(set_up: SetUp, estimates: Mapping[str, float]) -> SetUp:
    """Each group gets its own value of what was estimated for all, such as a weekday factor."""
    params = set_up.tables["params"]
    own = {n: params.get(n, free(1)) | {"each": True} for n in estimates if "[" not in n}
    return replace(set_up, tables=set_up.tables | {"params": params | own})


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


def study_text(
    head: Mapping[str, Any], set_up: SetUp, guesses: Sequence[str], others: Sequence[SetUp]
) -> str:
    """`head` has the format, the title and the data. `others` are written as comments."""
    lines = ["# Drafted by `fitpop init`. Check its guesses, and correct the keys below:"]
    for guess in guesses:
        lines += textwrap.wrap(guess, 100, initial_indent="#  - ", subsequent_indent="#    ")
    lines += ["", *(_entry(key, head[key]) for key in ("format", "title"))]
    if set_up.notes:
        lines += ["notes = [  # Shown with the results. Keep them true as you edit."]
        lines += [*(f"  {_value(note)}," for note in set_up.notes), "]"]
    tables = {**head, **set_up.tables}
    for name in filter(tables.__contains__, _ABOUT):
        lines += ["", f"# {_ABOUT[name]}", *_table(name, tables[name], set_up.remarks)]
    for other in others:
        lines += ["", f"# Also tried: {other.name}. To use it, put these in place of those above."]
        for name in _ABOUT:
            table = other.tables.get(name, {"name": "ode"} if name == "solver" else None)
            if table is not None and other.tables.get(name) != tables.get(name):
                lines += [f"# {line}" for line in _table(name, table, {})]
    return "\n".join([*lines, ""])


def _table(name: str, table: Any, remarks: Mapping[str, str]) -> list[str]:
    lines = []
    for one in table if isinstance(table, list) else [table]:
        lines.append(f"[[{name}]]" if isinstance(table, list) else f"[{name}]")
        for key, value in one.items():
            remark = f"  # {remarks[key]}" if name == "params" and key in remarks else ""
            lines.append(_entry(key, value) + remark)
    return lines


def _entry(key: str, value: object) -> str:
    return f"{key if re.fullmatch('[A-Za-z0-9_]+', key) else _value(key)} = {_value(value)}"


def _value(value: object) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_entry(key, one) for key, one in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, datetime.date):
        return value.isoformat()
    # JSON's numbers and strings are TOML's. Escapes keep curly quotes from being straightened.
    written = json.dumps(value, ensure_ascii=False)
    return re.sub(r"[\x7f-\xa0“”„]|[^\S ]", lambda found: f"\\u{ord(found[0]):04x}", written)
