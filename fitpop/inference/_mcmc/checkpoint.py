"""A run on disk, with a fingerprint of everything that its draws depend on."""

import contextlib
import dataclasses
import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from fitpop._core.archive import read_archive, reading, shaped, typed, write_archive
from fitpop._core.doubts import Doubt, warn
from fitpop._core.errors import DataError, SettingError
from fitpop.fitting import Fit
from fitpop.inference._mcmc.run import Run, thinning
from fitpop.likelihood import Series
from fitpop.parameters import describe_prior
from fitpop.problem import Problem

_UNTOUCHED = "It was left as it is. Choose another path, or delete it to start afresh."
_VERSION_1 = {"moves": "ensemble"}


class Checkpoint:
    def __init__(
        self, path: Path, fit: Fit, seed: int, ensembles: int, walkers: int, moves: str
    ) -> None:
        self.path, self._seed = path, seed
        self._settings = {"seed": seed, "ensembles": ensembles, "walkers": walkers, "moves": moves}
        self._shape = (ensembles, walkers, len(fit.params))
        self._fingerprint = _fingerprint(fit.problem)
        if fit.smoothness:
            self._fingerprint["smoothness or spread"] = _hash(sorted(fit.smoothness.items()))
        self._has_warned = False

    def write(self, run: Run) -> None:
        identity = {"fingerprint": self._fingerprint, "settings": self._settings}
        state = {key: value for key, value in vars(run).items() if key != "seed"}
        state["fence"] = state.pop("support")
        try:
            write_archive(self.path, "checkpoint", identity | state)
        except SettingError as error:
            # Before the first step there is no work to lose.
            if not run.steps:
                raise
            if not self._has_warned:
                self._has_warned = True
                missed = f"The checkpoint was not updated at step {run.steps:,}."
                hope = "The run goes on, and tries again at each later stop."
                warn([Doubt("checkpoint", f"{missed} {error} {hope}")])

    def read(self) -> Run | None:
        """The run so far, or None if there is no file yet."""
        if not self.path.exists():
            return None
        try:
            kind, document = read_archive(self.path)
        except DataError as error:
            raise DataError(f"{error} It cannot serve as a checkpoint. {_UNTOUCHED}") from None
        if kind != "checkpoint":
            raise DataError(f"{self.path} is a saved {kind}, not a checkpoint. {_UNTOUCHED}")
        with reading(self.path):
            stored, settings = document["fingerprint"], _VERSION_1 | document["settings"]
            parts = {**self._fingerprint, **stored}
            changed = [part for part in parts if stored.get(part) != self._fingerprint.get(part)]
            changed += [
                f"{key} ({typed(settings[key], type(value))} there, {value} here)"
                for key, value in self._settings.items()
                if settings[key] != value
            ]
            if not changed:
                return self._run(document)
        raise SettingError(
            f"The checkpoint {self.path} belongs to another run, which differs in its "
            f"{', '.join(changed)}. {_UNTOUCHED}"
        )

    def _run(self, document: dict[str, Any]) -> Run:
        steps = typed(document["steps"], int)
        shape = (1 + steps // thinning(steps), *self._shape)
        points = shaped(document["points"], *shape)
        if steps < 0 or not np.isfinite(points).all():
            raise ValueError("its steps are not finite numbers")
        return Run(
            self._seed,
            steps,
            typed(document["accepted"], int),
            shaped(document["fence"], 2, shape[-1]),
            points,
            shaped(document["log_density"], *shape[:-1]),
            shaped(document.get("tuning", np.zeros((shape[1], 1))), shape[1], None),
        )


def moves_in(path: Path) -> str | None:
    """The moves of the run that a file holds. `Checkpoint.read` says what is wrong with one."""
    with contextlib.suppress(DataError, KeyError, TypeError):
        return str((_VERSION_1 | read_archive(path)[1]["settings"])["moves"])
    return None


def scored_hash(problem: Problem) -> str:
    """A hash of the values that are scored, with their times, windows and weights."""
    arrays = [
        (one.output.times, one.output.opens, one.observed, one.weights)
        for one in problem._objective.series
    ]
    extras = [extra for one in problem._objective.series for extra in one.extras]
    return _hash([[None if a is None else a.tolist() for a in four] for four in arrays] + extras)


def curves_hash(problem: Problem) -> str:
    """A hash of the knots and the known values of the curves. Their scalars are parameters."""
    described = [
        (name, one.shape, one.levels, *(np.asarray(a).tolist() for a in (one.begins, one.known)))
        for part in problem._objective.parts
        for name, one in sorted(part.objective.layout.curves.items())
    ]
    return _hash(described)


def _fingerprint(problem: Problem) -> dict[str, str]:
    """A hash for each part, so that a refusal can say which one differs."""
    model, objective, free = problem.model, problem._objective, problem.free.items()
    predictors = [part.objective.predictor for part in objective.parts]
    parts: dict[str, object] = {
        "model": [model.states, model.flows, model.equations, model.phi],
        "observations": [
            (one.output.expression.text, type(one.noise).__name__, _spread_texts(one))
            for one in objective.series
        ],
        "initial values": [
            float(predictors[0].grid[0]),
            [expression.text for expression in predictors[0].initial.values()],
        ],
        "fixed values": sorted(problem.fixed.items()),
        "bounds": [(name, param.lower, param.upper) for name, param in free],
        "priors": [describe_prior(name, param.prior) for name, param in free],
        "solver": [type(problem.solver).__name__, _chosen_settings(problem.solver)],
    }
    # A part that a problem lacks is left out, so that checkpoints of version 1 still match.
    optional = {
        "events": [
            (name, one.when, sorted(one.values.items()), *one._options.items())
            for name, one in model.events.items()
        ],
        "steady state": problem.steady_state is not None
        and [one.steady and one.steady.stated for one in predictors],
        "derived": [text for name, text in model.derived.items() if name not in model._reported],
        "white noise": sorted(model.white_noise.items()),
        "weekday factors": [one._label for one in problem.observe if one.weekday],
        "curves": any(one.curves for one in predictors) and curves_hash(problem),
        "groups": problem.groups
        and [
            (part.label, float(one.grid[0]), len(one.outputs), sorted(part.names.items()))
            for part, one in zip(objective.parts, predictors, strict=True)
        ],
        "pooling": list(objective.layout.pooled),
    }
    parts |= {part: value for part, value in optional.items() if value}
    return {"data": scored_hash(problem)} | {part: _hash(value) for part, value in parts.items()}


def _spread_texts(series: Series) -> str | None:
    return (", ".join(spread.text for spread in series.spreads) or "1.0") if series.noise else None


def _chosen_settings(solver: Any) -> dict[str, Any]:
    """Leaves out defaults, so that a new setting in a later release spoils no checkpoint."""
    values = {field: getattr(solver, field.name) for field in dataclasses.fields(solver)}
    return {field.name: value for field, value in values.items() if value != field.default}


def _hash(value: object) -> str:
    return hashlib.sha256(json.dumps(value, default=float).encode()).hexdigest()
