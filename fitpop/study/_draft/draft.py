"""From a table to the text of a study that has been seen to run."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fitpop import tables
from fitpop._core.doubts import Doubt, collect_warnings
from fitpop._core.errors import SettingError, SolverError, require_known, shorten
from fitpop.fitting import Fit, quiet_fit
from fitpop.parameters import in_group
from fitpop.problem import columns_in
from fitpop.study._draft import populations
from fitpop.study._draft.answers import Answers, Option, Question
from fitpop.study._draft.counts import (
    CUMULATIVE,
    CURRENT,
    MEANINGS,
    NEW,
    Counts,
    counts_by_group,
    doubts_on_zeros,
    guess_meaning,
)
from fitpop.study._draft.epidemics import Outbreak, with_process_noise, with_weekdays
from fitpop.study._draft.layout import MOST_GROUPS, Layout, guess_layout
from fitpop.study._draft.names import hints_size
from fitpop.study._draft.set_up import SetUp, study_text, with_none_shared, with_starts
from fitpop.study._draft.shapes import is_whole
from fitpop.study._draft.trials import AIC_MARGIN, Trial, Trials, better
from fitpop.study._draft.windows import calendar_keys
from fitpop.study._format import VERSION, checked_study
from fitpop.study._study import Study
from fitpop.tables import SeveralTables, typed_labels

_TRIAL_STARTS = 8
_TRIAL_BUDGET = 300
# The fewest rows for a curve and for weekday factors, and the most cases of a small outbreak.
_ROWS_FOR_CURVE, _ROWS_FOR_WEEKDAYS, _SMALL_OUTBREAK = 12, 21, 1000
_CONSTANT, _CHANGING = "constant", "changing"
_MORE = f"More parameters are taken if they lower the AIC by over {AIC_MARGIN:g}, or mend a misfit."


@dataclass(frozen=True)
class Draft:
    text: str
    guesses: list[str]
    trial: Fit


def draft_study(data: Path, study: Path, answers: Answers, doubts: list[Doubt]) -> Draft:
    """The study for the table `data`, to be saved as `study`. It may raise a `Question`."""
    with collect_warnings(doubts):
        frame = _table(data, answers)
        # Of the reader's doubts, only that on a stray word is about a column of text.
        words = {n: d for d in doubts for n in d.subject if frame[n].dtype.kind == "O"}
        layout = guess_layout(frame, answers)
    # A stray word in a column that is not used need not be named with every result.
    used = {str(n) for text in layout.counts for n in columns_in(layout.frame, text, "it").values()}
    as_text = [name for name in words if name not in (*used, *layout.time.columns, layout.source)]
    doubts[:] = [doubt for doubt in doubts if doubt not in map(words.get, as_text)]
    if "by" in layout.keys:  # A code such as 06 may name a group in a hub's file.
        for name in frame.select_dtypes("number").columns.difference([*used, *layout.time.columns]):
            as_text += [name] * any(re.match(r"0\d", str(n)) for n in typed_labels(frame, name, []))
    keys = {"file": _path_from(study.parent, data), **answers.reading}
    keys |= ({"text": as_text} if as_text else {}) | layout.keys
    labels = [one for one in layout.keys.get("where", {}).values() if isinstance(one, str)]
    head: dict[str, Any] = {
        "format": VERSION,
        "title": ", ".join([data.stem, *labels]),
        "data": keys,
    }

    series = [counts_by_group(layout, text) for text in layout.counts]
    # Many groups share nothing, so the trials need fit only one.
    are_many = len(series[0]) > MOST_GROUPS
    largest = max(series[0], key=lambda label: series[0][label].values.sum())

    def fit_of(set_up: SetUp, searches: bool) -> Fit:
        stated, rows = head | set_up.tables, frame
        if are_many:
            own = [in_group(name, largest) for name in stated["params"]]
            params = {n: one for n, one in stated["params"].items() if "[" not in n or n in own}
            stated |= {"params": params, "data": {"time": keys["time"], "by": keys["by"]}}
            rows = layout.frame.iloc[layout.groups[largest]]
        problem = Study(study, checked_study(stated), rows).problem
        if searches and "by" not in keys:
            return quiet_fit(problem, starts=_TRIAL_STARTS, max_evaluations=_TRIAL_BUDGET)
        return quiet_fit(problem)

    trials = Trials(fit_of)
    with collect_warnings(doubts):
        best, reasons = _chosen(trials, layout, series, answers, doubts)
    if best is None:
        raise SolverError("No set-up could be fitted to these counts. " + trials.failure)
    others = [one for one in trials.tried if one is not best]
    set_up, trial = trials.as_written(best)
    doubts += trial._lack_of_fit + trial.warnings
    if others:
        scores = "; ".join(f"{one.set_up.name}, {_score(one)}" for one in trials.tried)
        reasons = [f"Tried: {scores}.", *reasons]
    alternatives = [with_starts(one.set_up, one.fit.params, 3) for one in others]
    if are_many:
        set_up = with_none_shared(set_up, trial.params)
        alternatives = list(map(with_none_shared, alternatives, [o.fit.params for o in others]))
        count = len(Study(study, checked_study(head | set_up.tables), frame).problem.groups)
        reasons.append(
            f"All {count} groups have their own parameters. {shorten(largest)} was tried."
        )
    shown = [f"Fitted: {shorten(text, 200)}, {layout.sparkline(text)}." for text in layout.counts]
    guesses = [*layout.guesses, *shown, *set_up.guesses, *reasons, *_unused(layout, used)]
    return Draft(study_text(head, set_up, guesses, alternatives), [*guesses, *set_up.notes], trial)


def _table(data: Path, answers: Answers) -> pd.DataFrame:
    try:
        return tables.read_table(data, **answers.reading)
    except SeveralTables as several:
        shapes = several.shapes.items()
        options = [Option("--sheet", n, f"{rows:,} rows") for n, (rows, _) in shapes]
        raise Question("The file holds several tables.", options) from None


def _chosen(
    trials: Trials, layout: Layout, series: list[dict[str, Counts]], answers: Answers,
    doubts: list[Doubt],
) -> tuple[Trial | None, list[str]]:  # fmt: skip
    """The trial to write, and why."""
    groups, is_outbreak = series[0], answers.model in (None, "sir") and len(series) == 1
    meaning = answers.meaning or (
        guess_meaning(layout, groups, answers, doubts) if is_outbreak else CURRENT
    )
    require_known("meaning", [meaning], MEANINGS)
    doubts += doubts_on_zeros(groups.values()) if meaning != CUMULATIVE else []
    grows = meaning == CURRENT and hints_size(f"{layout.counts[0]} {layout.source}")
    model = answers.model or ("lotka_volterra" if series[1:] else "logistic" if grows else "sir")
    require_known("model to draft", [model], ["sir", "logistic", "lotka_volterra"])
    if len(series) != 1 + (model == "lotka_volterra"):
        raise SettingError(
            "Give --counts twice for lotka_volterra, the prey first, and once for another model. "
            'To add columns, write --counts "a + b".'
        )
    calendar = {}
    if meaning in (NEW, CUMULATIVE):
        calendar = calendar_keys(layout, groups.values(), meaning, answers.dated, doubts)
    elif answers.dated:
        raise SettingError("--dated is for cases in a period, and these are values at one time.")
    if model == "sir":
        outbreak = Outbreak(groups, layout.time.unit, meaning, calendar, answers)
        return _of_outbreak(trials, outbreak, answers.transmission)
    rates = answers.infectious_period, answers.generation_interval, answers.transmission
    if rates != (None, None, None) or answers.meaning not in (None, CURRENT):
        raise SettingError(
            "--infectious-period, --generation-interval, --transmission and --meaning do not "
            f"apply to {model}."
        )
    if model == "lotka_volterra":
        return trials.best_of(populations.predation(*series)), []
    return _of_growth(trials, groups, layout.blank), [_MORE] * (len(trials.tried) > 1)


def _of_growth(trials: Trials, groups: dict[str, Counts], blank: float | None) -> Trial | None:
    values = np.concatenate([one.values for one in groups.values()])
    forms = [(blank, False, True)]
    # An instrument reads something where nothing grows. A count does not.
    if blank is not None or not is_whole(values):
        noises = [True, False] if values.min() > 0 else [True]
        blanks = (blank, False), (0.9 * values.min(), True)
        forms = [(level, is_free, relative) for level, is_free in blanks for relative in noises]
    best, chosen = None, forms[0]
    for form in forms:
        trial = trials.best_of(populations.growth(groups, False, *form))
        if better(best, trial) is not best:
            best, chosen = trial, form
    if 1 < len(groups) <= MOST_GROUPS:
        return better(trials.best_of(populations.growth(groups, True, *chosen)), best)
    return best


def _of_outbreak(
    trials: Trials, outbreak: Outbreak, transmission: str | None
) -> tuple[Trial | None, list[str]]:
    require_known("transmission", filter(None, [transmission]), [_CONSTANT, _CHANGING])
    wave, reasons, are_many = None, [], len(outbreak.groups) > MOST_GROUPS
    # That one wave suits one of many groups says little of the others.
    if are_many and outbreak.rows >= _ROWS_FOR_CURVE:
        transmission = transmission or _CHANGING
    if transmission != _CHANGING:
        wave = trials.best_of(outbreak.one_wave(shares_beta=not are_many))
        if len(outbreak.groups) > 1 and not are_many:
            wave = better(wave, trials.best_of(outbreak.one_wave(shares_beta=False)))
    best = wave
    if wave and outbreak.are_counts and outbreak.total <= _SMALL_OUTBREAK:
        # Try each noise model again, since process noise may explain some of the scatter.
        variants = outbreak.with_each_noise(with_starts(wave.set_up, wave.fit.params, 3))
        best = better(
            wave, trials.best_of(map(with_process_noise, variants), has_good_start=True), 0
        )
    if transmission == _CHANGING or (transmission is None and outbreak.rows >= _ROWS_FOR_CURVE):
        curve = trials.best_of(outbreak.changing(), has_good_start=True)
        # A wave whose pool is fixed is mere growth, and has nothing to set against a closer fit.
        if wave and isinstance(wave.set_up.tables["params"]["N"], dict) and wave.follows_data:
            if better(best, curve) is not best:
                reasons.append(
                    "One wave follows the data and gives R0, so it is kept. For the closer fit of "
                    "changing transmission, and Rt, give --transmission changing."
                )
        else:
            best = better(best, curve)
    if best and outbreak.is_daily and outbreak.rows >= _ROWS_FOR_WEEKDAYS:
        started = (
            best.set_up if best.fit.smoothness else with_starts(best.set_up, best.fit.params, 3)
        )
        best = better(best, trials.best_of([with_weekdays(started)], has_good_start=True))
    return best, reasons or [_MORE] * (len(trials.tried) > 1)


def _score(trial: Trial) -> str:
    return f"AIC {trial.aic:,.1f}" if trial.fit.converged else str(trial.fit.verdict.status)


def _unused(layout: Layout, used: set[str]) -> list[str]:
    frame, sentences = layout.frame, []
    if skipped := int(frame[list(used)].isna().any(axis=1).sum()):
        sentences.append(f"Rows with an empty cell are skipped: {skipped:,} of {len(frame):,}.")
    if layout.unused:
        sentences.append(f"Not used: {'; '.join(map(shorten, layout.unused))}.")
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
