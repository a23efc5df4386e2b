"""One command's work on a study: its analyses, and how their results are given."""

import contextlib
import dataclasses
import functools
from collections.abc import Collection, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import pandas as pd

import fitpop as fp
from fitpop._core.display import Summary
from fitpop._core.doubts import collect_warnings
from fitpop._core.errors import SettingError
from fitpop.cli._files import export, require_exportable
from fitpop.cli._json import fields_of, print_json
from fitpop.cli._messages import NotConverged, tell
from fitpop.cli._options import Shared
from fitpop.cli._progress import showing_progress
from fitpop.cli._settings import changed_study, require_writable
from fitpop.study import Study, named_file, named_files


@contextlib.contextmanager
def opened(
    shared: Shared, flags: Mapping[str, object], models: Collection[str] = ()
) -> Iterator["Session"]:
    """`flags` are the command's own options by study key, and None where one was not given."""
    with contextlib.ExitStack() as stack:
        study = Study.open(shared.study, shared.data, shared.download, models)
        study = changed_study(study, shared, flags, "simulate.solver" if models else "solver")
        raised: list[str] = []
        stack.enter_context(collect_warnings(raised))
        stack.enter_context(showing_progress())
        executor = None
        if shared.scheduler is not None:
            from fitpop._core.parallel import connect

            executor = stack.enter_context(connect(shared.scheduler))
        session = Session(study, shared.json, executor, raised)
        try:
            yield session
        finally:
            # Also after a failure, which a doubt about the data often explains.
            for doubt in session.new_warnings():
                tell(f"Warning: {doubt}")
        if session.unconverged:
            raise NotConverged(session.unconverged[0])


@dataclasses.dataclass
class Session:
    study: Study
    as_json: bool
    executor: Executor | None
    raised: list[str]
    unconverged: list[str] = dataclasses.field(default_factory=list)
    printed: set[str] = dataclasses.field(default_factory=set)

    def check_outputs(self, *files: Path | None, tables: Sequence[Path | None] = ()) -> None:
        """Refuse a file that cannot be written before the work, not after it."""
        for table in filter(None, tables):
            require_exportable(table)
        inputs = [self.study.file, *named_files(self.study.tables, self.study.file.parent)]
        inputs += self.study.sources
        if isinstance(self.study.data, Path):
            inputs.append(self.study.data)
        elif "file" in self.study.table("data"):
            inputs.append(named_file(self.study.table("data"), self.study.file.parent))
        require_writable(list(filter(None, [*files, *tables])), inputs)

    @contextlib.contextmanager
    def options(self, name: str) -> Iterator[dict[str, Any]]:
        """One table of the study, whose name goes in front of a SettingError inside the block."""
        _ = self.study.problem
        try:
            yield self.study.table(name)
        except SettingError as error:
            raise SettingError(f"{name}: {error}") from None

    @functools.cached_property
    def fit(self) -> "fp.Fit":
        with self.options("fit") as options:
            fit = fp.fit(self.study.problem, executor=self.executor, **options)
        if not fit.converged:
            self.unconverged.append(f"The fit did not converge: it is {fit.verdict.status}.")
        return dataclasses.replace(fit, warnings=(*self.study.doubts, *fit.warnings))

    def filtered(self) -> "fp.fitting.Filtered":
        with self.options("filter") as options:
            return fp.particle_filter(self.study.problem, executor=self.executor, **options)

    def comparison(self) -> "fp.fitting.Comparison":
        with self.options("compare") as options:
            return fp.compare_optimizers(self.study.problem, **options)

    def steps(self) -> "fp.fitting.StepStudy":
        with self.options("steps") as options:
            return fp.step_study(self.study.problem, **options)

    def profiles(self) -> tuple[list["fp.inference.Profile"], pd.DataFrame, Summary]:
        """The profiles, and their intervals as numbers and for a reader."""
        from fitpop.inference import intervals

        fit = self.fit
        with self.options("profile") as options:
            # A derived quantity of fixed parameters alone has nothing to profile.
            varying = [name for name in fit.derived if fit.derived_stderr.get(name) != 0]
            names = options.pop("names", None) or [
                n for n in fit._estimates if n in {*fit.params, *varying}
            ]
            profiles = [fp.profile(fit, name, executor=self.executor) for name in names]
            return profiles, *intervals(profiles, **options)

    def bootstrap(self) -> "fp.inference.Bootstrap":
        fit = self.fit
        with self.options("bootstrap") as options:
            return fp.bootstrap(fit, executor=self.executor, **options)

    def posterior(self, checkpoint: Path | None = None) -> "fp.inference.Posterior":
        fit = self.fit
        with self.options("sample") as options:
            posterior = fp.sample(fit, checkpoint=checkpoint, executor=self.executor, **options)
        if not posterior.converged:
            self.unconverged.append("The chains did not converge. Do not use their draws.")
        return posterior

    def forecast(self, made: Mapping[str, Any]) -> "fp.inference.Forecast":
        """`made` holds the bootstrap or the posterior, if there is one already."""
        source = self._source("forecast", made)
        with self.options("forecast") as options:
            options.pop("source", None)
            return fp.forecast(source, executor=self.executor, **options)

    def backtest(self) -> "fp.inference.Backtest":
        fit = self.fit
        with self.options("backtest") as options:
            return fp.backtest(fit, executor=self.executor, **options)

    def over_time(self, made: Mapping[str, Any]) -> list["fp.inference.OverTime"]:
        from fitpop.inference import quiet_over_time, usual_quantities

        source = self._source("over_time", made)
        with self.options("over_time") as options:
            options.pop("source", None)
            problem = self.study.problem
            usual = ["Rt"] if "infections" in options else usual_quantities(problem)
            names = options.pop("names", None) or usual or problem.model.states
            results = quiet_over_time(source, names, executor=self.executor, **options)
        self.raised += [doubt for one in results for doubt in one.warnings]
        return results

    def _source(self, table: str, made: Mapping[str, Any]) -> Any:
        name = self.study.table(table).get("source", "fit")
        makers = {"fit": lambda: self.fit, "bootstrap": self.bootstrap, "posterior": self.posterior}
        return made.get(name) or makers[name]()

    def show(self, *summaries: Summary) -> None:
        """Print results for a reader, with no sentence twice."""
        if self.as_json:
            return
        from fitpop.cli._terminal import show

        for summary in summaries:
            fresh = tuple(note for note in summary.notes if note not in self.printed)
            self.printed.update(fresh)
            show(dataclasses.replace(summary, notes=fresh))

    def output(self, result: Any, table_file: Path | None, **more: object) -> None:
        """End a command that has one result."""
        self.show(result._summary())
        self.write(result.table, table_file)
        self.close(fields_of(result) | more)

    def write(self, table: pd.DataFrame, file: Path | None) -> None:
        if file is not None:
            export(table, file)
            tell(f"Wrote {file}")

    def save(self, result: Any, file: Path | None) -> None:
        if file is not None:
            tell(f"Wrote {fp.save(result, file)}")

    def close(self, document: Mapping[str, Any]) -> None:
        """End with the JSON, or with what a reader should know of the set-up."""
        notes = self.study.tables.get("notes", [])
        notes = [notes] if isinstance(notes, str) else notes
        if self.as_json:
            doubts = [*self.study.doubts, *document.get("warnings", ()), *self.raised]
            title = self.study.tables.get("title", self.study.file.stem)
            whole = {"title": title, **document, "warnings": list(dict.fromkeys(doubts))}
            self.printed.update(doubts)
            print_json(whole | {"notes": notes})
            return
        from fitpop.cli._terminal import listed

        listed(self.new_warnings(), "Warnings")
        listed(notes, "About this study")

    def new_warnings(self) -> list[str]:
        doubts = dict.fromkeys([*self.study.doubts, *self.raised])
        fresh = [doubt for doubt in doubts if doubt not in self.printed]
        self.printed.update(fresh)
        return fresh
