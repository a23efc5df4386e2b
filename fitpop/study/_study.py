"""A study, from its file to its problem."""

import dataclasses
import functools
import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from fitpop import petab
from fitpop._core.doubts import Doubt, collect_warnings, warn
from fitpop._core.errors import FitpopError, SettingError
from fitpop.model import Expression, Model, by_entry, expanded, parse_derived
from fitpop.problem import Observe, Problem, read_series, read_timeline
from fitpop.solvers import Solver, require_exactly
from fitpop.study._build import kind_from, model_from, observe_from, param_from
from fitpop.study._changes import changed
from fitpop.study._data import Data, doubts_on_range, table_from
from fitpop.study._files import locate, read_toml
from fitpop.study._format import checked_study
from fitpop.study._schema import prefix_errors


def load_study(
    study: str | os.PathLike[str], data: Data = None, *, download: bool = False
) -> Problem:
    """The problem that a study file states. Doubts about the data are added to its notes.

    Args:
        study: The path of a TOML file or of a PEtab problem's YAML file, or a bundled study:
            "niamey", "niamey-weekly", "niamey-incidence", "niamey-districts",
            "boarding-school" or "hare-lynx".
        data: A file or a DataFrame to use in place of the study's own data.
        download: Whether to fetch a `url` that no bundled study names.
    """
    opened = Study.open(study, data, download)
    problem = opened.problem
    warn(opened.doubts)
    if opened.doubts:
        return dataclasses.replace(problem, notes=(*problem.notes, *opened.doubts))
    return problem


@dataclass(frozen=True, eq=False)
class Study:
    """A study file whose keys are checked. Its data are read when its problem is first needed."""

    file: Path
    tables: Mapping[str, Any]
    data: Data = None
    download: bool = False
    doubts: list[Doubt] = field(default_factory=list)
    # The further files of a PEtab problem.
    sources: Sequence[Path] = ()

    @classmethod
    def open(
        cls, study: str | os.PathLike[str], data: Data, download: bool, models: Collection[str] = ()
    ) -> "Study":
        """The name of one of `models` gives a study of that model alone."""
        doubts: list[Doubt] = []
        with collect_warnings(doubts):
            file = locate(study, models)
        if file is None:
            return cls(Path(study), {"model": {"name": study}}, data, download, doubts)
        with prefix_errors(file.name), collect_warnings(doubts):
            if file.suffix.lower() in (".yaml", ".yml"):
                tables, frame, sources = petab.translated(file, data)
                return cls(file, checked_study(tables), frame, download, doubts, sources)
            return cls(file, checked_study(read_toml(file)), data, download, doubts)

    def changed(self, changes: Mapping[str, object]) -> "Study":
        """The study with other values for keys such as "params.beta.start"."""
        if not changes:
            return self
        with prefix_errors("On the command line"):
            return dataclasses.replace(self, tables=checked_study(changed(self.tables, changes)))

    def table(self, name: str) -> dict[str, Any]:
        """A copy of one table, which is empty if the file has none."""
        return dict(self.tables.get(name, {}))

    @functools.cached_property
    def model(self) -> Model:
        return model_from(self.tables["model"])

    @functools.cached_property
    def params(self) -> dict[str, Any]:
        return self.params_in("params", self.table("params"))

    def params_in(self, key: str, table: Mapping[str, Any]) -> dict[str, Any]:
        return {n: param_from(f"{key}.{n}", one, self.file.parent) for n, one in table.items()}

    @functools.cached_property
    def problem(self) -> Problem:
        with prefix_errors(self.file.name), collect_warnings(self.doubts):
            for name, heading in (("data", "[data]"), ("observe", "[[observe]]")):
                if not self.tables.get(name):
                    raise SettingError(f"{heading} is missing, so the study can only be simulated.")
            solver = kind_from(Solver, self.solver_table("solver"), "solver")
            # The file's own mistakes are found before its data are read or fetched.
            model, params, observe = self.model, self.params, self._observations()
            data = self.tables["data"]
            frame = table_from(data, self.file.parent, self.data, self.download)
            warn(doubts_on_range(data, observe.values()))
            try:
                return Problem(
                    model,
                    frame,
                    time=data["time"],
                    observe=list(observe.values()),
                    params=params,
                    initial=self.table("initial"),
                    t0=data.get("t0"),
                    solver=solver,
                    derived=self.table("derived"),
                    title=self.tables.get("title", self.file.stem),
                    notes=self.tables.get("notes", ()),
                    by=data.get("by"),
                    steady_state=self.tables.get("steady_state"),
                )
            except FitpopError:
                if "by" not in data:  # The checks of one group's rows name that group themselves.
                    self._find_the_key(frame, observe)
                raise

    def solver_table(self, key: str) -> Mapping[str, Any]:
        """The table at `key`, which is "solver" or else "simulate.solver" and falls back on it."""
        own = self.table("simulate").get("solver") if key != "solver" else None
        return own or self.table("solver") or {"name": "ode"}

    def _observations(self) -> dict[str, Observe]:
        listed = self.tables["observe"]
        tables = listed if isinstance(listed, list) else [listed]
        keyed = {f"observe[{place}]": table for place, table in enumerate(tables, 1)}
        return {key: observe_from(table, key, self.file.parent) for key, table in keyed.items()}

    def _find_the_key(self, frame: pd.DataFrame, observe: Mapping[str, Observe]) -> None:
        """Repeat the problem's checks one at a time, to fail with the key that is at fault."""
        data, model = self.tables["data"], self.model
        with prefix_errors("initial"):
            initial = by_entry(model._strata, self.table("initial"), model.states)
            require_exactly("initial state", initial, model.states)
        for state, value in initial.items():
            with prefix_errors(f"initial.{state}"):
                Expression.parse(value, "the initial value")
        with prefix_errors("data.time"):
            timeline = read_timeline(frame, data["time"])
        with prefix_errors("data.t0"):
            timeline = timeline.since(data.get("t0"))
            t0 = timeline.time_of(data["t0"], "t0") if "t0" in data else None
        for key, one in observe.items():
            with prefix_errors(key):
                read_series(one, model, frame, timeline, t0, self.params)
        with prefix_errors("derived"):
            names = [*model.parameters, *self.params]
            # The levels and times of a curve, such as beta[0], are for the problem to check.
            derived = expanded(model._strata, "derived", self.table("derived"))
            texts = [Expression.parse(text, "it") for text in derived.values()]
            names += [name for text in texts for name in text.names if "[" in name]
            parse_derived(derived, list(dict.fromkeys(names)), model)
