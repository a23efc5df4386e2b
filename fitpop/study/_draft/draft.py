"""From a table to the text of a study that has been seen to run."""

import contextlib
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fitpop import tables
from fitpop._core.errors import (
    SettingError,
    SolverError,
    collect_warnings,
    positive_number,
    require_known,
    shorten,
)
from fitpop.fitting import Fit
from fitpop.fitting._fit import quiet_fit
from fitpop.problem._columns import columns_in, whole_column
from fitpop.study._draft import models
from fitpop.study._draft.counts import Counts, guess_counts, guess_meaning
from fitpop.study._draft.layout import Layout, guess_layout
from fitpop.study._draft.names import suggests
from fitpop.study._draft.text import study_text
from fitpop.study._format import VERSION, checked_study
from fitpop.study._study import Study

_TRIAL_STARTS = 8
_TRIAL_BUDGET = 300
_Fitter = Callable[[models.SetUp, int], Fit]


@dataclass(frozen=True)
class Answers:
    """What the user settled, so that it need not be guessed."""

    reading: Mapping[str, Any]
    time: str | None
    counts: list[str]
    meaning: str | None
    model: str | None
    infectious_period: float | None


@dataclass(frozen=True)
class Draft:
    text: str
    guesses: list[str]
    trial: Fit


def draft_study(data: Path, study: Path, answers: Answers, doubts: list[str]) -> Draft:
    """The study for the table `data`, to be saved as `study`."""
    with collect_warnings(doubts):
        frame = tables.read_table(data, **answers.reading)
        layout = guess_layout(frame, answers.time, answers.counts)
    head = {
        "format": VERSION,
        "title": data.stem,
        "data": {"file": _path_from(study.parent, data), **answers.reading, **layout.keys},
    }
    named = answers.counts
    if "widen" in layout.keys and len(named) == 1:
        # The column of a long table's values is gone: it has become one for each series.
        named = [] if whole_column(frame, named[0]) == layout.keys["widen"]["value"] else named
    series = [Counts.of(layout, text) for text in named or guess_counts(layout)]

    def fit_of(set_up: models.SetUp, starts: int) -> Fit:
        problem = Study(study, checked_study(head | set_up.tables), frame).problem
        return quiet_fit(
            problem, starts=starts, max_evaluations=_TRIAL_BUDGET if starts > 1 else None
        )

    set_up, best = _chosen(_set_ups(layout, series, answers, doubts), fit_of, doubts)
    set_up, trial = _as_written(set_up, best, fit_of)
    doubts += trial.warnings
    guesses = [*layout.guesses, *set_up.guesses, "The starts come from a trial fit, rounded."]
    guesses += _unused(layout, series)
    text = study_text(head | {"notes": set_up.notes} | set_up.tables, guesses, set_up.remarks)
    return Draft(text, [*guesses, *set_up.notes], trial)


def _chosen(
    set_ups: Iterator[models.SetUp], fit_of: _Fitter, doubts: list[str]
) -> tuple[models.SetUp, Fit]:
    """The first set-up whose fit is well determined, or else the best."""
    tried, failure = [], None
    for set_up in set_ups:
        try:
            tried.append((set_up, fit_of(set_up, _TRIAL_STARTS)))
        except SolverError as error:
            failure = error
            continue
        if _is_well_determined(tried[-1][1]) and not _far_worse(tried):
            return tried[-1]
    if not tried:
        raise SolverError(f"No set-up could be fitted to these counts. {failure}")
    doubts.append(
        "No set-up gave a trial fit free of doubt, so the study holds the best one. Check the "
        "guesses, and fix any parameter that you know."
    )
    return max(tried, key=lambda pair: (pair[1].converged, -_aic(pair[1])))


def _as_written(set_up: models.SetUp, best: Fit, fit_of: _Fitter) -> tuple[models.SetUp, Fit]:
    """The set-up with the roundest starts that lead back to `best`, and the fit that they give."""
    with contextlib.suppress(SolverError):
        rounded = models.with_starts(set_up, dict(best.params), 3)
        if _aic(fit := fit_of(rounded, 1)) < _aic(best) + 0.01:
            return rounded, fit
    exact = models.with_starts(set_up, dict(best.params), 17)
    return exact, fit_of(exact, 1)


def _set_ups(
    layout: Layout, series: list[Counts], answers: Answers, doubts: list[str]
) -> Iterator[models.SetUp]:
    counts, period = series[0], answers.infectious_period
    is_outbreak = answers.model in (None, "sir") and len(series) == 1
    meaning = answers.meaning or (
        "current" if not is_outbreak else guess_meaning(layout, counts, doubts)
    )
    require_known("meaning", [meaning], ["new", "cumulative", "current"])
    grows = meaning == "current" and suggests(counts.text, "size", "prey", "predator")
    model = answers.model or ("lotka_volterra" if series[1:] else "logistic" if grows else "sir")
    require_known("model to draft", [model], ["sir", "logistic", "lotka_volterra"])
    if len(series) != 1 + (model == "lotka_volterra"):
        raise SettingError(
            "Give --counts twice for lotka_volterra, the prey first, and once for another model. "
            'To add columns, write --counts "a + b".'
        )
    if model == "sir":
        duration = None if period is None else positive_number("--infectious-period", period)
        return models.epidemics(layout, counts, meaning, duration)
    if period is not None or answers.meaning not in (None, "current"):
        raise SettingError(f"--infectious-period and --meaning do not apply to {model}.")
    return models.growth(counts) if model == "logistic" else models.predation(*series)


def _is_well_determined(fit: Fit) -> bool:
    """Whether it describes the data from inside the bounds, and they determine every parameter."""
    if not fit.describes_data or fit.at_bounds:
        return False
    # An initial value may well be known only to a factor of two or three.
    return all(
        fit.stderr[name] < (3 if name.endswith("0") else 1) * value
        for name, value in fit.params.items()
    )


def _far_worse(tried: list[tuple[models.SetUp, Fit]]) -> bool:
    """Whether the last set-up's AIC is more than 10 above the best so far."""
    scores = [_aic(fit) for _, fit in tried]
    return scores[-1] > min(scores) + 10


def _aic(fit: Fit) -> float:
    misfit = 2 * fit.objective
    if fit.problem.observe[0].noise is None:
        misfit = len(fit.problem.predict()) * float(np.log(max(fit.objective, 1e-300)))
    return misfit + 2 * len(fit.params)


def _unused(layout: Layout, series: list[Counts]) -> list[str]:
    frame = layout.frame
    used = {name for one in series for name in columns_in(frame, one.text, "the counts").values()}
    sentences = []
    if skipped := len(frame) - min(len(one.values) for one in series):
        sentences.append(f"Rows with an empty cell are skipped: {skipped:,} of {len(frame):,}.")
    if others := [name for name in layout.columns if name not in used]:
        sentences.append(f"Not used: {shorten(others, 200)}. --counts chooses among the columns.")
    return sentences


def _path_from(folder: Path, file: Path) -> str:
    """Relative where the two lie close, so that they can be moved together."""
    whole = file.parent.resolve() / file.name
    try:
        relative = Path(os.path.relpath(whole, folder.resolve()))
    except ValueError:  # They are on two drives.
        return whole.as_posix()
    if relative.parts.count("..") > 1:
        return whole.as_posix()
    return "./" * relative.as_posix().startswith("~") + relative.as_posix()
