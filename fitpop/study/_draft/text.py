"""A drafted study as commented TOML."""

import datetime
import json
import re
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

_ABOUT = {
    "data": "The path counts from this file's folder.",
    "model": "`fitpop models` lists the catalogue. Or declare a model by its flows.",
    "params": "A table is estimated, from its start and within its bounds. A number is fixed.",
    "initial": "The states at the start, as numbers or expressions of the parameters.",
    "derived": "Further quantities to report, each with its standard error.",
    "observe": "What in the data is compared with what in the model.",
}


def study_text(
    tables: Mapping[str, Any], guesses: Sequence[str], remarks: Mapping[str, str]
) -> str:
    """`remarks` are comments on parameters, by name."""
    lines = ["# Drafted by `fitpop init`. Check its guesses, and correct the keys below:"]
    for guess in guesses:
        lines += textwrap.wrap(guess, 100, initial_indent="#  - ", subsequent_indent="#    ")
    lines += ["", *(_entry(key, tables[key]) for key in ("format", "title"))]
    if tables["notes"]:
        lines += ["notes = [  # Shown with the results. Keep them true as you edit."]
        lines += [*(f"  {_value(note)}," for note in tables["notes"]), "]"]
    for name, about in _ABOUT.items():
        listed = isinstance(tables.get(name, []), list)
        for table in tables.get(name, []) if listed else [tables[name]]:
            lines += ["", f"# {about}", f"[[{name}]]" if listed else f"[{name}]"]
            for key, value in table.items():
                remark = f"  # {remarks[key]}" if name == "params" and key in remarks else ""
                lines.append(_entry(key, value) + remark)
    return "\n".join([*lines, ""])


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
