"""The experiments of either version of PEtab: what each sets, and when."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from fitpop._core.errors import DataError, SettingError
from fitpop.model import Node
from fitpop.petab._files import Files, Row, by_identifier
from fitpop.petab._formulas import formula

_Changes = dict[str, Node]
_UNNAMED = "default"
_PHASES = {-math.inf: "preequilibrationConditionId", 0.0: "simulationConditionId"}


class Experiment(NamedTuple):
    """One run of the model, and the measurements of it.

    Attributes:
        first: What is set before the model has its initial values.
        after_rest: What is set once it has come to rest, or None if it starts at once.
        later: The times after `t0` at which something is set, and what.
        is_final: Whether the measurements are of the steady state itself.
        begins: The time at which the model has its initial values.
    """

    first: _Changes
    after_rest: _Changes | None
    t0: float
    later: list[tuple[float, _Changes]]
    rows: list[Row]
    begins: float = 0.0
    is_final: bool = False


def experiments_of(files: Files, measurements: Sequence[Row]) -> dict[str, Experiment]:
    """By label. Measurements at an infinite time are an experiment of their own."""
    conditions = _conditions(files)
    periods = _periods(files.rows("experiment"), conditions)
    rows: dict[tuple[str, bool], list[Row]] = {}
    pairs = {tuple(row.text(column, "") for column in _PHASES.values()) for row in measurements}
    uses = Counter(condition for _, condition in pairs)
    for row in measurements:
        if files.version == 1:
            stated = {at: row.text(c) for at, c in _PHASES.items() if c in row.cells or at == 0}
            label = " then ".join(stated.values()) if uses[stated[0]] > 1 else stated[0]
            periods[label] = {at: row.find("condition", n, conditions) for at, n in stated.items()}
        else:
            label = row.text("experimentId", "")
            periods[label] = row.find("experiment", label, periods) if label else {}
        rows.setdefault((label, row.number("time") == math.inf), []).append(row)
    unnamed = _UNNAMED if _UNNAMED not in periods else "no experiment"
    experiments = {}
    for (label, is_final), own in rows.items():
        one, label = _experiment(periods[label], own), label or unnamed
        if is_final:
            label, one = f"{label} at rest", _at_its_end(label, one, files.version)
        elif (row := min(own, key=lambda row: row.number("time"))).number("time") < one.t0:
            raise DataError(f"{row.place} is before its experiment starts, at {one.t0:g}.")
        experiments[label] = one
    return experiments


def _experiment(periods: Mapping[float, _Changes], rows: list[Row]) -> Experiment:
    timed = [(time, periods[time]) for time in sorted(periods) if time > -math.inf]
    (t0, changes), *later = timed or [(0.0, {})]
    later = [(time, changes) for time, changes in later if changes]
    if -math.inf in periods:
        return Experiment(periods[-math.inf], changes, t0, later, rows)
    return Experiment(changes, None, t0, later, rows, begins=t0)


def _at_its_end(label: str, one: Experiment, version: int) -> Experiment:
    # In version 1 an empty condition still changes things, back to the model's own values.
    if one.later or one.after_rest or (version == 1 and one.after_rest is not None):
        raise SettingError(
            f"{one.rows[0].place} is at time inf, after {label} has changed its conditions. "
            "That is not supported: give it a time by which the model is at rest."
        )
    return one._replace(after_rest={}, is_final=True)


def _conditions(files: Files) -> dict[str, _Changes]:
    if files.version == 1:
        return {
            name: {
                column: formula(cell, f"{column} of condition {name}")
                for column, cell in row.cells.items()
                if column not in ("conditionId", "conditionName")
            }
            for name, row in by_identifier(files.rows("condition"), "conditionId").items()
        }
    conditions: dict[str, _Changes] = {}
    for row in files.rows("condition"):
        name, target = row.identifier("conditionId"), row.identifier("targetId")
        value = formula(row.text("targetValue"), f"{target} of condition {name}")
        _merge(conditions.setdefault(name, {}), {target: value}, row)
    return conditions


def _periods(
    rows: Sequence[Row], conditions: Mapping[str, _Changes]
) -> dict[str, dict[float, _Changes]]:
    periods: dict[str, dict[float, _Changes]] = {}
    for row in rows:
        if (time := row.number("time")) == math.inf:
            raise DataError(f"{row.place} is at time inf, which no experiment reaches.")
        changes = periods.setdefault(row.identifier("experimentId"), {}).setdefault(time, {})
        if "conditionId" in row.cells:
            _merge(changes, row.find("condition", row.text("conditionId"), conditions), row)
    return periods


def _merge(changes: _Changes, more: _Changes, row: Row) -> None:
    for target in changes.keys() & more.keys():
        raise DataError(f"{row.place} sets {target}, which is already set at that time.")
    changes |= more
