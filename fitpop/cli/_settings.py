"""Flags as changes to a study, and checks on the files that a command is to write."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from fitpop._core.errors import SettingError, shorten
from fitpop.cli._options import Shared
from fitpop.study import SOLVER, Study, chosen, is_file, read_value
from fitpop.tables import folded


def assignments(flag: str, texts: Iterable[str] | None, prefix: str = "") -> dict[str, Any]:
    """NAME=VALUE, for each use of a flag."""
    changes = {}
    for text in texts or ():
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals and value):
            raise SettingError(f"{flag} takes NAME=VALUE, not {shorten(text)}.")
        changes[prefix + name] = read_value(value)
    return changes


def labels_from(texts: Iterable[str] | None) -> dict[str, str | list[str]]:
    """By column, what each use of --where keeps. A label stays text, zeros and all."""
    labels: dict[str, list[str]] = {}
    for text in texts or ():
        name, equals, label = (part.strip() for part in text.partition("="))
        if not (name and equals and label):
            raise SettingError(f"--where takes COLUMN=LABEL, not {shorten(text)}.")
        labels.setdefault(name, []).append(label)
    return {name: own if own[1:] else own[0] for name, own in labels.items()}


def read_time(text: str | None) -> Any:
    """A number or a date."""
    return None if text is None else read_value(text)


def changed_study(
    study: Study, shared: Shared, flags: Mapping[str, object], solver_key: str
) -> Study:
    changes: dict[str, object] = {"data.by": shared.by} if shared.by else {}
    for key, text in (("since", shared.since), ("until", shared.data_until)):
        changes |= {} if text is None else {f"data.{key}": read_time(text)}
    if where := labels_from(shared.where):
        stated, named = study.table("data").get("where", {}), set(map(folded, where))
        changes["data.where"] = {k: v for k, v in stated.items() if folded(k) not in named} | where
    if shared.solver is not None or shared.step is not None:
        changes[solver_key] = _solver(study.solver_table(solver_key), shared.solver, shared.step)
    changes |= {key: value for key, value in flags.items() if value is not None}
    return study.changed(changes | assignments("--set", shared.changes))


def _solver(current: Mapping[str, Any], name: str | None, step: float | None) -> dict[str, Any]:
    """The solver of that name, with those of the study's settings that apply to it."""
    name = chosen("solver", name or current["name"], SOLVER.tables)
    table = SOLVER.tables[name]
    solver = {key: value for key, value in current.items() if key in table.keys} | {"name": name}
    if step is not None:
        if "step" not in table.keys:
            raise SettingError(f"The solver {name} has no step. Choose one that has with --solver.")
        solver["step"] = step
    if "step" in table.required and "step" not in solver:
        raise SettingError(f"The solver {name} needs a step, such as --step 0.1.")
    return solver


def require_writable(files: Sequence[Path], inputs: Sequence[Path]) -> None:
    for place, file in enumerate(files):
        problem = None
        if not os.path.isdir(file.parent):  # noqa: PTH112 - Path's raises for a name too long
            problem = "its folder does not exist"
        elif os.path.lexists(file) and not is_file(file):
            problem = "it is not an ordinary file"
        elif is_file(file) and any(is_file(one) and file.samefile(one) for one in inputs):
            problem = "it is the study or its data"
        elif not os.access(file.resolve().parent, os.W_OK):
            problem = "its folder is read-only"
        elif file.resolve() in [other.resolve() for other in files[:place]]:
            problem = "two results would go into it"
        if problem:
            raise SettingError(f"Cannot write {shorten(str(file), 200)}: {problem}.")
