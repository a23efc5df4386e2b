"""PEtab's observables and measurements, as series in a table with a column for each."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from fitpop._core import limits
from fitpop._core.errors import DataError, ModelError, SettingError, errors_after, shorten
from fitpop.model import Node
from fitpop.petab import _trees as trees
from fitpop.petab._files import Row, by_identifier
from fitpop.petab._formulas import formula
from fitpop.petab._parameters import SCALES
from fitpop.petab._symbols import Symbols

_KINDS = ("observable", "noise")
# With the name of its spread in a study.
_NOISES = {"normal": "sigma", "laplace": "scale", "log-normal": "sigma", "log-laplace": "scale"}


class Observable(NamedTuple):
    """`placeholders` has those of the mean, and then those of the spread."""

    mean: Node
    spread: Node
    noise: str
    placeholders: tuple[list[str], ...]


class Series(NamedTuple):
    """`rows` has each measurement's experiment, and its cells by column, the time's as ""."""

    column: str
    label: str
    mean: Node
    noise: str
    spread_name: str
    spread: Node
    rows: list[tuple[str, dict[str, float]]]


def observables_of(rows: Sequence[Row]) -> dict[str, Observable]:
    return {
        name: _observable(name, row) for name, row in by_identifier(rows, "observableId").items()
    }


def _observable(name: str, row: Row) -> Observable:
    mean, spread = (formula(row.text(f"{k}Formula"), f"the {k}Formula of {name}") for k in _KINDS)
    noise = row.text("noiseDistribution", "normal")
    scale = row.text("observableTransformation", "lin")
    if base := row.find("transformation", scale, SCALES, SettingError):
        noise, spread = f"log-{noise}", trees.product(spread, trees.number(base))
    row.find("noiseDistribution", noise, _NOISES, SettingError)
    placeholders = []
    for kind in _KINDS:
        pattern = rf"{kind}Parameter([1-9][0-9]{{0,2}})_{name}"
        found = (re.fullmatch(pattern, used) for used in trees.names_in(mean, spread))
        count = max((int(match[1]) for match in found if match), default=0)
        numbered = [f"{kind}Parameter{at + 1}_{name}" for at in range(count)]
        placeholders.append(row.listed(f"{kind}Placeholders") or numbered)
    return Observable(mean, spread, noise, tuple(placeholders))


def series_of(observables: Mapping[str, Observable], symbols: Symbols) -> list[Series]:
    """An observable is one series for each set of parameters that fill its placeholders."""
    parts: dict[str, dict[tuple[str, ...], list[tuple[str, Row, dict[str, Node]]]]] = {}
    for label, experiment in symbols.experiments.items():
        for row in experiment.rows:
            name = row.text("observableId")
            filled = _overrides(row.find("observable", name, observables), row)
            named = tuple(str(one.leaf) * (one.op == "name") for one in filled.values())
            parts.setdefault(name, {}).setdefault(named, []).append((label, row, filled))
    # Their table has a row for each measurement and a column for each series.
    limits.listed("series", [one for own in parts.values() for one in own], limits.PETAB_SERIES)
    found = []
    for name in [name for name in observables if name in parts]:
        places = [one for rows in parts[name].values() for one in {label for label, *_ in rows}]
        for named, rows in parts[name].items():
            listed = ", ".join(filter(None, named)) or "numbers"
            label = f"{name} ({listed})" if len(places) > len(set(places)) else name
            with errors_after(f"In observable {name}: ", ModelError):
                found.append(_series(name, label, rows, observables, symbols))
    return found


def _overrides(observable: Observable, row: Row) -> dict[str, Node]:
    filled = {}
    for kind, placeholders in zip(_KINDS, observable.placeholders, strict=True):
        texts = row.listed(column := f"{kind}Parameters")
        if len(texts) != len(placeholders):
            raise DataError(
                f"{row.place} has {len(texts)} {column}, and its observable has "
                f"{len(placeholders)} placeholders for them."
            )
        for placeholder, text in zip(placeholders, texts, strict=True):
            filled[placeholder] = formula(text, f"the {column} of {row.place}")
            if filled[placeholder].args:
                raise DataError(f"{row.place} has {shorten(text)}, not a number or a parameter.")
    return filled


def _series(
    name: str,
    label: str,
    rows: Sequence[tuple[str, Row, dict[str, Node]]],
    observables: Mapping[str, Observable],
    symbols: Symbols,
) -> Series:
    column, observable = symbols.names.fresh(name), observables[name]
    cells = [{"": row.number("time"), column: row.number("measurement")} for _, row, _ in rows]
    for (_, row, _), own in zip(rows, cells, strict=True):
        if math.isinf(own[column]) or (observable.noise.startswith("log") and own[column] <= 0):
            raise DataError(
                f"{row.place} has {own[column]:g}, which {observable.noise} noise cannot give."
            )
    known: dict[str, Node | None] = {}
    for placeholder, first in rows[0][2].items():
        if all(filled[placeholder] == first for *_, filled in rows):
            known[placeholder] = symbols.now(first)
        else:
            known[placeholder] = trees.name(by_row := symbols.names.fresh(placeholder))
            for (*_, filled), own in zip(rows, cells, strict=True):
                own[by_row] = float(filled[placeholder].leaf)

    def value_of(used: str) -> Node:
        is_models = used in symbols.sbml.starts or used in symbols.sbml.rules
        if used not in known and used in observables and not is_models:
            known[used] = None
            known[used] = trees.substituted(observables[used].mean, value_of)
        if (found := known[used] if used in known else symbols.now(trees.name(used))) is None:
            raise ModelError(f"{used} is defined in terms of itself.")
        return found

    mean, spread = (
        trees.substituted(one, value_of) for one in (observable.mean, observable.spread)
    )
    placed = [(experiment, own) for (experiment, *_), own in zip(rows, cells, strict=True)]
    return Series(column, label, mean, observable.noise, _NOISES[observable.noise], spread, placed)
