"""A problem as plain values. Building it again passes through all the checks of its classes."""

import dataclasses
import numbers
from collections.abc import Mapping
from typing import Any

from fitpop import noise
from fitpop._core.archive import typed
from fitpop._core.errors import SettingError, unknown_name
from fitpop.inference._mcmc._checkpoint import scored_hash
from fitpop.model._model import Example, Model
from fitpop.parameters._priors import build_prior, describe_prior
from fitpop.problem import Observe, Param, Problem
from fitpop.solvers._deterministic.fixed_step import RK4, Euler, Mickens
from fitpop.solvers._deterministic.ode import Ode
from fitpop.storage._table import build_table, describe_table

# A file chooses among these classes by name, and can reach no other.
_CLASSES: dict[str, tuple[type, ...]] = {
    "solver": (Ode, Mickens, Euler, RK4),
    "noise": (noise.Normal, noise.LogNormal, noise.Poisson, noise.NegativeBinomial),
}


def describe_problem(problem: Problem) -> dict[str, Any]:
    t0 = problem.t0
    description = {
        "title": str(problem.title),
        "notes": [str(note) for note in problem.notes],
        "model": dataclasses.asdict(problem.model),
        "data": describe_table(problem.data),
        "time": problem.time,
        "observe": [
            _fields(one) | {"noise": one.noise and _describe_part("noise", one.noise)}
            for one in problem.observe
        ],
        "params": {name: _describe_param(name, value) for name, value in problem.params.items()},
        "initial": problem.initial,
        "t0": t0 if t0 is None or isinstance(t0, numbers.Real) else str(t0),
        "solver": _describe_part("solver", problem.solver),
        "derived": problem.derived,
    }
    # A table can hold anything. Better to refuse now than to load other numbers later.
    try:
        same = scored_hash(build_problem(description)) == scored_hash(problem)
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
    return Problem(
        Model(**model),
        build_table(description["data"]),
        time=description["time"],
        observe=[
            Observe(**{**one, "noise": one["noise"] and _build_part("noise", one["noise"])})
            for one in description["observe"]
        ],
        params={name: _build_param(value) for name, value in description["params"].items()},
        initial=description["initial"],
        t0=description["t0"],
        solver=_build_part("solver", description["solver"]),
        derived=description["derived"],
        title=typed(description["title"], str),
        notes=[typed(note, str) for note in description["notes"]],
    )


def _fields(value: Any) -> dict[str, Any]:
    return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}


def _describe_param(name: str, value: Param | float) -> Any:
    if not isinstance(value, Param):
        return value
    return _fields(value) | {"prior": describe_prior(name, value.prior)}


def _build_param(value: Any) -> Any:
    if not isinstance(value, Mapping):
        return value
    return Param(value["start"], value["lower"], value["upper"], build_prior(value["prior"]))


def _describe_part(role: str, value: object) -> dict[str, Any]:
    if type(value) not in _CLASSES[role]:
        raise SettingError(
            f"The {role} {type(value).__name__} is not one of fitpop's own, so it cannot be saved."
        )
    return {"kind": type(value).__name__, **_fields(value)}


def _build_part(role: str, description: Mapping[str, Any]) -> Any:
    settings = dict(description)
    kind, classes = settings.pop("kind"), {one.__name__: one for one in _CLASSES[role]}
    if kind not in classes:
        raise ValueError(unknown_name(role, kind, classes))
    return classes[kind](**settings)
