"""A PEtab problem as the tables of a study file, and its measurements as that study's data."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from fitpop._core.doubts import Doubt, warn
from fitpop._core.errors import (
    DataError,
    ModelError,
    SettingError,
    errors_after,
    shorten,
    unknown_name,
)
from fitpop._core.files import expanded
from fitpop.petab import _trees as trees
from fitpop.petab._dynamics import Dynamics, dynamics_of
from fitpop.petab._experiments import experiments_of
from fitpop.petab._files import Files, by_identifier, read_text, rows_of
from fitpop.petab._observations import Series, observables_of, series_of
from fitpop.petab._parameters import notes_on, parameter
from fitpop.petab._sbml import Sbml, read_sbml
from fitpop.petab._symbols import Symbols
from fitpop.petab._writer import RESERVED, Writer


def study_of(
    file: Path, data: str | os.PathLike[str] | pd.DataFrame | None
) -> tuple[dict[str, Any], pd.DataFrame, list[Path]]:
    files = Files.listed_in(file)
    source = data if data is None or isinstance(data, pd.DataFrame) else expanded(data)
    measurements = files.rows("measurement") if source is None else rows_of(source)
    if not measurements:
        raise DataError("It has no measurements.")
    sbml, listed = _model(files), by_identifier(files.rows("parameter"), "parameterId")
    params = {name: parameter(row) for name, row in listed.items()}
    observables = observables_of(files.rows("observable"))
    experiments = experiments_of(files, measurements)
    observed = trees.names_in(*(x for one in observables.values() for x in (one.mean, one.spread)))
    for label, one in experiments.items():
        for changes in (one.first, one.after_rest or {}, *(changes for _, changes in one.later)):
            for name in changes:
                if name not in (known := sbml.starts) and name not in {**observed, **sbml.rules}:
                    raise ModelError(f"In {label}: {unknown_name('target', name, known)}")
                sbml.starts.setdefault(name, None)
    names = trees.Names([*sbml.starts, *sbml.rules, *params, *RESERVED])
    symbols = Symbols(sbml, experiments, params, files.version, names)
    dynamics, series = dynamics_of(symbols), series_of(observables, symbols)
    _require_no_time_at_rest(symbols, dynamics, series)
    writer = Writer(symbols, dynamics, series)
    tables = {"title": file.parent.name if file.stem == "problem" else file.stem, **writer.tables()}
    tables["notes"] = [*notes_on([*listed.values()]), *writer.notes]
    if any("prior" in one for one in params.values() if isinstance(one, dict)):
        tables["fit"] = {"priors": True}
    return tables, writer.frame(), [*files.paths, *([source] if isinstance(source, Path) else [])]


def _model(files: Files) -> Sbml:
    aliases = {
        row.text("modelEntityId"): name
        for name, row in by_identifier(files.rows("mapping"), "petabEntityId").items()
        if row.text("modelEntityId", name) != name
    }
    with errors_after(f"{files.model.name}: ", ModelError):
        sbml = read_sbml(read_text(files.model), aliases)
    for own, alias in aliases.items():
        if "." not in own or alias not in sbml.starts:
            raise SettingError(
                f"The mapping of {alias} to {shorten(own)} is not supported. Only a reaction's "
                "local parameter can be mapped, as reaction.name."
            )
    return sbml


def _require_no_time_at_rest(
    symbols: Symbols, dynamics: Dynamics, series: Sequence[Series]
) -> None:
    timed = []
    for label, one in symbols.resting.items():
        seen = [x for s in series if label in dict(s.rows) for x in (s.mean, s.spread)]
        if one.is_final and symbols.has_time_at_rest(label, [*dynamics.own, *seen]):
            raise SettingError(
                f"{one.rows[0].place} is at time inf, which is not supported where the model or "
                "the observable depends on time. Give it a time by which the model is at rest."
            )
        timed += [label] * symbols.has_time_at_rest(label, dynamics.own)
    if timed:
        finding = (
            f"The model depends on time while {shorten(timed[0])} is pre-equilibrated. Time stands "
            "still at the experiment's start for that, and other programs may let it run."
        )
        warn([Doubt("set-up", finding, subject=timed)])
