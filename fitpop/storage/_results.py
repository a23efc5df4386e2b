"""Fits and posteriors to files, and back."""

import dataclasses
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fitpop._core.archive import (
    FilePath,
    as_path,
    read_archive,
    reading,
    shaped,
    typed,
    write_archive,
)
from fitpop._core.doubts import Doubt, warn
from fitpop._core.errors import DataError, SettingError, shorten
from fitpop.fitting import OUT_OF_BUDGET, Fit, GroupFit, MonteCarlo, Start, Verdict, undescribed
from fitpop.inference import Posterior, thinning
from fitpop.problem import Problem
from fitpop.storage._problem import UndefinedClassError, build_problem, describe_problem

# Whether the model describes the data is not stored. `load` checks it, on a file of any age.
_FLAGS = ("at_bounds", "confounded", "step_sensitive")


def save(result: Fit | Posterior, path: FilePath) -> Path:
    """Write a fit or a posterior, with its whole problem and data, and return the path.

    The file is replaced in one move, so it is either whole or as it was.
    """
    if not isinstance(result, (Fit, Posterior)):
        raise SettingError(
            f"save takes a Fit or a Posterior and then a path, not a "
            f"{shorten(type(result).__name__)}."
        )
    if isinstance(result, GroupFit):
        raise SettingError("This is one group's share of a fit. Save the whole fit.")
    target = as_path("path", path)
    fit = result if isinstance(result, Fit) else result.fit
    document = {"problem": describe_problem(fit.problem), "fit": _describe_fit(fit)}
    if isinstance(result, Fit):
        return write_archive(target, "fit", document)
    return write_archive(target, "posterior", document | {"posterior": _describe_posterior(result)})


def load(path: FilePath) -> Any:
    """Read the `Fit` or the `Posterior` that `save` wrote. Nothing in the file is run as code."""
    source = as_path("path", path)
    kind, document = read_archive(source)
    if kind == "checkpoint":
        raise DataError(
            f"{source} is the checkpoint of a run, not a result. Resume it with "
            "fp.sample(fit, checkpoint=...), and save what that returns."
        )
    try:
        with reading(source):
            fit = _build_fit(document["fit"], build_problem(document["problem"]))
            fit = _with_misfit_checked(fit)
            result = fit if kind == "fit" else _build_posterior(document["posterior"], fit)
    except UndefinedClassError as error:
        raise DataError(f"{source} {error}") from None
    if not result.converged:
        warn([Doubt("loaded", f"The {kind} in {source} has not converged. Its warnings say why.")])
    warn(fit._lack_of_fit)
    return result


def _with_misfit_checked(fit: Fit) -> Fit:
    if fit.verdict.status == OUT_OF_BUDGET:
        return fit
    missed = tuple(undescribed(fit.problem._objective, fit._x))
    return dataclasses.replace(fit, verdict=dataclasses.replace(fit.verdict, undescribed=missed))


def _describe_fit(fit: Fit) -> dict[str, Any]:
    plain = (
        "optimizer", "params", "stderr", "derived", "derived_stderr", "objective", "warnings",
        "evaluations", "seconds", "seed", "priors", "smoothness",
    )  # fmt: skip
    return {key: getattr(fit, key) for key in plain} | {
        "verdict": {key: getattr(fit.verdict, key) for key in ("status", *_FLAGS)},
        "doubts": [doubt.to_dict() for doubt in fit.warnings],
        "monte_carlo": fit.monte_carlo and dataclasses.asdict(fit.monte_carlo),
        "starts": [dataclasses.asdict(start) for start in fit.starts],
        # For readers without fitpop. `load` works it out again.
        "degrees_of_freedom": fit.degrees_of_freedom,
        "unit": fit._unit,
        "covariance": fit._covariance,
        "path": fit._path,
    }


def _build_fit(saved: Mapping[str, Any], problem: Problem) -> Fit:
    names, verdict, unit = problem.free, saved["verdict"], saved.get("unit")
    derived = [*problem._derived, *(problem._objective.layout.spreads if unit else ())]
    return Fit(
        problem=problem,
        optimizer=typed(saved["optimizer"], str),
        params=_numbers(saved["params"], names),
        stderr=_numbers(saved["stderr"], names if saved["stderr"] else ()),
        derived=_numbers(saved["derived"], derived),
        derived_stderr=_numbers(saved["derived_stderr"], derived if saved["stderr"] else ()),
        objective=typed(saved["objective"], float),
        verdict=Verdict(
            typed(verdict["status"], str),
            **{key: _texts(value) for key, value in verdict.items() if key != "status"},
        ),
        warnings=_doubts(saved.get("doubts", saved["warnings"])),
        evaluations=typed(saved["evaluations"], int),
        seconds=typed(saved["seconds"], float),
        seed=_count(saved["seed"], 0),
        starts=tuple(_build_start(start, names) for start in saved["starts"]),
        _covariances=shaped(saved["covariance"], len(names), len(names)),
        _path=shaped(saved["path"], None, len(names) + 2),
        priors=typed(saved.get("priors", False), bool),
        smoothness=_smoothness(saved.get("smoothness", {}), problem),
        _unit=unit and typed(unit, float),
        monte_carlo=_monte_carlo(saved, problem),
    )


def _monte_carlo(saved: Mapping[str, Any], problem: Problem) -> MonteCarlo | None:
    if not problem._objective.by_particles:
        return None
    own = saved["monte_carlo"]
    return MonteCarlo(
        typed(own["stderr"], float),
        _count(own["particles"], 2),
        _count(own["iterations"], 0),
        _numbers(own["perturbations"], problem.free),
        typed(own["cooling"], float),
    )


def _smoothness(saved: Mapping[str, Any], problem: Problem) -> dict[str, float]:
    sds = _numbers(saved, problem._objective.layout.effects)
    if not all(0 < sd < np.inf for sd in sds.values()):
        raise ValueError(f"expected a positive smoothness, found {sds}")
    return sds


def _build_start(saved: Mapping[str, Any], names: Collection[str]) -> Start:
    return Start(
        _numbers(saved["start"], names),
        _numbers(saved["params"], names),
        typed(saved["objective"], float),
        typed(saved["status"], str),
        typed(saved["evaluations"], int),
        typed(saved["reason"], str),
    )


def _describe_posterior(posterior: Posterior) -> dict[str, Any]:
    return {
        # These four are for readers without fitpop. `load` works them out again.
        "converged": posterior.converged,
        "warnings": posterior.warnings,
        "thin": posterior._thin,
        "warm_up": posterior._kept.start,
        "seed": posterior.seed,
        "steps": posterior.steps,
        "acceptance": posterior.acceptance,
        "particles": posterior.particles,
        "obstacles": posterior._obstacles,
        "remarks": posterior._remarks,
        "doubts": [doubt.to_dict() for doubt in posterior._remarks],
        "points": posterior._points,
        "log_density": posterior._log_density,
    }


def _build_posterior(saved: Mapping[str, Any], fit: Fit) -> Posterior:
    steps = _count(saved["steps"], 1)
    points = shaped(saved["points"], 1 + steps // thinning(steps), None, None, len(fit.params))
    if points.shape[1] < 2 or not np.isfinite(points).all():
        raise ValueError("its draws are not those of two ensembles or more")
    return Posterior(
        fit,
        _count(saved["seed"], 0),
        steps,
        typed(saved["acceptance"], float),
        points,
        shaped(saved["log_density"], *points.shape[:-1]),
        _texts(saved["obstacles"]),
        _doubts(saved.get("doubts", saved["remarks"])),
        _count(saved["particles"], 2) if fit.monte_carlo else None,
    )


def _numbers(saved: Mapping[str, Any], names: Collection[str]) -> dict[str, float]:
    if set(typed(saved, dict)) != set(names):
        raise ValueError(f"expected values of {list(names)}, found {list(saved)}")
    return {name: typed(saved[name], float) for name in names}


def _texts(saved: Any) -> tuple[str, ...]:
    return tuple(typed(text, str) for text in typed(saved, list))


def _doubts(saved: Any) -> tuple[Doubt, ...]:
    return tuple(map(Doubt.from_dict, typed(saved, list)))


def _count(saved: Any, least: int) -> int:
    if typed(saved, int) < least:
        raise ValueError(f"expected at least {least}, found {saved}")
    return int(saved)
