"""A problem and its table as plain values. Building it again passes through all its checks."""

import dataclasses
import hashlib
import json
import numbers
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fitpop._core import kinds
from fitpop._core.archive import typed
from fitpop._core.calendar import as_timestamp, is_date
from fitpop._core.errors import SettingError, shorten, unknown_name
from fitpop.inference import curves_hash, scored_hash
from fitpop.model import Event, Example, Model
from fitpop.noise import Noise
from fitpop.parameters import Curve, ShownNames, Smooth, build_prior, describe_prior
from fitpop.problem import GroupProblem, Observe, Param, Problem, Version2
from fitpop.solvers import Solver

# The types of pandas that a list of cells is turned back into. Any other stays a list of objects.
_LISTED_TYPES = re.compile(r"str|string|category|boolean|U?Int(8|16|32|64)|Float(32|64)")
# Files before version 3 lack this key, and it is true of them.
_EARLIER = "rules_of_version_2"


def describe_table(frame: pd.DataFrame) -> dict[str, Any]:
    """The columns in order. The index is left out, as a problem never reads it."""
    columns = [{"name": _cell(name), **_describe_column(column)} for name, column in frame.items()]
    return {"sha256": _hash(columns), "columns": columns}


def build_table(description: Mapping[str, Any]) -> pd.DataFrame:
    columns = description["columns"]
    if _hash(columns) != description["sha256"]:
        raise ValueError("its data do not match their hash")
    built = [_build_column(column["type"], column["values"]) for column in columns]
    if len({len(column) for column in built}) != 1:
        raise ValueError("its columns differ in length")
    frame = pd.DataFrame(dict(enumerate(built)))
    frame.columns = pd.Index([_cell(column["name"]) for column in columns])
    return frame


def _describe_column(column: "pd.Series[Any]") -> dict[str, Any]:
    if column.dtype == object and pd.api.types.infer_dtype(column) == "period":
        column = column.infer_objects()
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_localize(None)  # As a problem reads it.
    if isinstance(column.dtype, pd.PeriodDtype):
        return {"type": str(column.dtype), "values": column.astype("int64").to_numpy()}
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biufcmM":
        return {"type": "array", "values": column.to_numpy(column.dtype.newbyteorder("<"))}
    kind = str(column.dtype) if _LISTED_TYPES.fullmatch(str(column.dtype)) else "object"
    cells = zip(column.tolist(), column.isna().tolist(), strict=True)
    return {"type": kind, "values": [None if empty else _cell(cell) for cell, empty in cells]}


def _build_column(kind: str, values: Any) -> "pd.Series[Any]":
    if kind == "array":
        return pd.Series(typed(values, np.ndarray))
    if period := re.fullmatch(r"period\[(.+)\]", kind):
        return pd.Series(pd.PeriodIndex.from_ordinals(values, freq=period[1]))
    cells = pd.Series([_cell(cell) for cell in typed(values, list)], dtype=object)
    if not _LISTED_TYPES.fullmatch(kind):
        return cells
    dtype: Any = kind
    return pd.Series(cells.astype(dtype).where(cells.notna()))


def _cell(value: object) -> object:
    """A number, a truth value or nothing as it is, and anything else as its text."""
    if isinstance(value, (np.integer, np.floating, np.bool_)):
        value = value.item()
    return value if value is None or isinstance(value, (int, float, str)) else str(value)


def _hash(columns: Sequence[Mapping[str, Any]]) -> str:
    digest = hashlib.sha256()
    for column in columns:
        values = column["values"]
        listed = values.dtype.name if isinstance(values, np.ndarray) else values
        digest.update(json.dumps([column["name"], column["type"], listed]).encode())
        if isinstance(values, np.ndarray):
            digest.update(values.astype(values.dtype.newbyteorder("<")).tobytes())
    return digest.hexdigest()


class UndefinedClassError(Exception):
    """The file is whole, but names a user's class that this process lacks."""


def describe_problem(problem: Problem) -> dict[str, Any]:
    if isinstance(problem, GroupProblem):
        raise SettingError(
            f"This is group {problem.label!r} of a problem. Save a fit of the whole, or of a "
            "Problem made from this group's rows."
        )
    t0 = problem.t0
    indexed = dict(problem.model._declared)
    indexed["events"] = {name: dataclasses.asdict(one) for name, one in indexed["events"].items()}
    description = kinds.arguments(problem) | {
        "title": str(problem.title),
        "notes": [str(note) for note in problem.notes],
        "model": dataclasses.asdict(problem.model) | indexed,
        "data": describe_table(problem.data),
        "observe": [_describe_observe(one) for one in problem.observe],
        "params": {name: _describe_value(name, value) for name, value in problem.params.items()},
        "t0": t0 if t0 is None or isinstance(t0, numbers.Real) else str(t0),
        "solver": _describe_kind(Solver, problem.solver),
    }
    # A table can hold anything. Better to refuse now than to load other numbers later.
    try:
        again = build_problem(description)
        same = all(of(again) == of(problem) for of in (scored_hash, curves_hash))
    except (TypeError, ValueError):
        same = False
    if not same:
        raise SettingError(
            "The problem's table would not be the same after loading. Give it plain column "
            "names, and numbers, dates or text in the columns that the problem uses."
        )
    return description


def build_problem(description: Mapping[str, Any]) -> Problem:
    model = dict(description["model"])
    model["example"] = model["example"] and Example(**model["example"])
    events = typed(model.get("events", {}), dict).items()
    model["events"] = {name: Event(**event) for name, event in events}
    built = {
        "title": typed(description["title"], str),
        "notes": [typed(note, str) for note in description["notes"]],
        "model": Model(**model),
        "data": build_table(description["data"]),
        "observe": [_build_observe(one) for one in description["observe"]],
        "params": ShownNames({n: _build_value(one) for n, one in description["params"].items()}),
        "solver": _build_kind(Solver, description["solver"]),
    }
    # These have defaults, which must not stand in for what a damaged file has lost.
    problem = Problem(
        **{**description, **built} | {key: description[key] for key in ("t0", "derived")}
    )
    series = problem._objective.series
    has_past = any(lag.has_past for one in series for lag in one.output.lags)
    if not (has_past or any(one.outgrows_plain_weekdays for one in series)):
        return problem
    observe = [
        Version2(**kinds.arguments(one)) if stored.get(_EARLIER, True) else one
        for one, stored in zip(problem.observe, description["observe"], strict=True)
    ]
    return problem.replace(observe=observe)


def _describe_observe(observe: Observe) -> dict[str, Any]:
    """A field that holds a dataclass is described as a kind."""
    described = kinds.arguments(observe) | {_EARLIER: isinstance(observe, Version2)}
    described["as_of"] = _describe_value("as_of", observe.as_of)
    for key, base in kinds.held_classes(Observe).items():
        if isinstance(described[key], base):
            described[key] = _describe_kind(base, described[key])
    return described


def _build_observe(description: Mapping[str, Any]) -> Observe:
    built = {"noise": description["noise"], **description}
    built.pop(_EARLIER, None)
    for key, base in kinds.held_classes(Observe).items():
        if isinstance(built.get(key), Mapping):
            built[key] = _build_kind(base, built[key])
    return Observe(**built)


def _describe_value(name: str, value: object) -> Any:
    if isinstance(value, Param):
        given = kinds.arguments(value)
        prior = describe_prior(name, given.pop("prior"))
        return {key: _describe_value(name, one) for key, one in given.items()} | {"prior": prior}
    if hasattr(value, "cdf"):
        return describe_prior(name, value)
    if isinstance(value, Curve):
        return _describe_kind(Curve, value, name)
    if is_date(value) and not isinstance(value, str):
        return str(as_timestamp(value)).removesuffix(" 00:00:00")
    if isinstance(value, np.ndarray):
        return _describe_value(name, value.tolist())
    if isinstance(value, list | tuple):
        return [_describe_value(name, item) for item in value]
    if value is None or isinstance(value, str | numbers.Real):
        return value
    raise SettingError(
        f"{name} is {shorten(value)}, which cannot be saved. Use numbers, text or lists of them."
    )


def _build_value(value: Any) -> Any:
    if isinstance(value, Mapping) and "kind" in value:
        return _build_kind(Curve, value)
    if isinstance(value, Mapping) and "distribution" in value:
        return build_prior(value)
    if isinstance(value, Mapping):
        limits = {key: value[key] for key in ("start", "lower", "upper")}
        return Param(**{**value, **limits, "prior": build_prior(value["prior"])})
    return tuple(map(_build_value, value)) if isinstance(value, list) else value


def _describe_kind(base: type, value: object, owner: str = "") -> dict[str, Any]:
    kind = type(value)
    name = kind.__name__
    if kinds.builtin_kinds(base).get(name) is not kind:
        refusal = f"The {base.__name__.lower()} {name} is not one of fitpop's own"
        if base is not Noise:  # The only base class whose methods are public.
            raise SettingError(f"{refusal}, so it cannot be saved.")
        found = kinds.user_kinds(base).get(name)
        if not found or found.__module__ != kind.__module__ or hasattr(value, "kind"):
            raise SettingError(
                f"{refusal}. To be saved it must be a dataclass with no field called kind, and "
                "have a name that no other noise model of yours has, with no underscore in front."
            )
        # With its module in front, it is never taken for a class of a later fitpop.
        name = f"{kind.__module__}.{name}"
    given = kinds.arguments(value).items()
    return {"kind": name} | {k: _describe_value(f"{owner or name}.{k}", one) for k, one in given}


def _build_kind(base: type, description: Mapping[str, Any]) -> Any:
    module, _, name = description["kind"].rpartition(".")
    known = kinds.user_kinds(base) if module else kinds.builtin_kinds(base)
    if module and name not in known:
        raise UndefinedClassError(
            f"needs the class {shorten(name)} of the module {shorten(module)}, which is not one of "
            "fitpop's own. Import or define that class in Python, then call fp.load again."
        )
    if name not in known:
        raise ValueError(unknown_name(base.__name__.lower(), name, known))
    given = {key: _build_value(one) for key, one in description.items() if key != "kind"}
    # A curve that was stored without these keeps what it meant then.
    return known[name](**({"clock": "t0"} if known[name] is Smooth else {}) | given)
