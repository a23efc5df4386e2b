"""A drafted study as commented TOML."""

import datetime
import json
import re
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from fitpop.study._draft.set_up import SetUp

_ABOUT = {
    "data": "The path counts from this file's folder.",
    "model": "`fitpop models` lists the catalogue. Or declare a model by its flows.",
    "params": "A table is estimated, from its start and within its bounds. A number is fixed.",
    "initial": "The states at the start, as numbers or expressions of the parameters.",
    "derived": "Further quantities to report, each with its standard error.",
    "observe": "What in the data is compared with what in the model.",
    "solver": "How the model is run.",
    "compare": "A curve has many coefficients, so the report leaves out the slowest optimiser,",
    "steps": "and refits at two steps only.",
}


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
