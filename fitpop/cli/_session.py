"""One command's work on a study: its analyses, and how their results are given."""

import contextlib
import dataclasses
import inspect
from collections.abc import Callable, Collection, Iterator, Mapping
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import pandas as pd

import fitpop as fp
from fitpop._core.display import Summary
from fitpop._core.doubts import Doubt, collect_warnings, unique
from fitpop._core.errors import SettingError, errors_after
from fitpop._core.lazy import named
from fitpop._core.verbs import PROBLEM, VERBS
from fitpop.cli._files import (
    draw_off_screen,
    export,
    require_drawable,
    require_exportable,
    write_figure,
)
from fitpop.cli._json import described, fields_of, print_json
from fitpop.cli._messages import NotConverged, tell
from fitpop.cli._options import Shared
from fitpop.cli._progress import showing_progress
from fitpop.cli._settings import changed_study, require_writable
from fitpop.study import Study, named_file, named_files

# By flag, the tables that a command can write of a result.
_TABLES: dict[str, Callable[[Any], pd.DataFrame]] = {
    "export": lambda result: result.table,
    "draws": lambda result: result.draws.join(result.derived),
    "hubverse": lambda result: result.to_hubverse(),
}


@contextlib.contextmanager
def opened(
    shared: Shared, flags: Mapping[str, object], models: Collection[str] = ()
) -> Iterator["Session"]:
    """`flags` are the command's own options by study key, and None where one was not given."""
    with contextlib.ExitStack() as stack:
        study = Study.open(shared.study, shared.data, shared.download, models)
        study = changed_study(study, shared, flags, "simulate.solver" if models else "solver")
        raised: list[Doubt] = []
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
                tell("Warning: " + doubt)
        if session.unconverged:
            raise NotConverged(session.unconverged[0])


@dataclasses.dataclass
class Session:
    study: Study
    as_json: bool
    executor: Executor | None
    raised: list[Doubt]
    unconverged: list[str] = dataclasses.field(default_factory=list)
    printed: set[str] = dataclasses.field(default_factory=set)
    results: dict[str, Any] = dataclasses.field(default_factory=dict)

    def check_outputs(self, files: Mapping[str, Path | None]) -> None:
        """Refuse a file that cannot be written before the work, not after it. They are by flag."""
        require_drawable(files.get("plot"))
        for table in filter(None, map(files.get, _TABLES)):
            require_exportable(table)
        inputs = [self.study.file, *named_files(self.study.tables, self.study.file.parent)]
        inputs += self.study.sources
        if isinstance(self.study.data, Path):
            inputs.append(self.study.data)
        elif "file" in self.study.table("data"):
            inputs.append(named_file(self.study.table("data"), self.study.file.parent))
        require_writable(list(filter(None, files.values())), inputs)

    @property
    def fit(self) -> "fp.Fit":
        fit: fp.Fit = self.run("fit")
        return fit

    def run(self, name: str, **more: Any) -> Any:
        """The result of a verb, with the options in its table of the study. It is made once."""
        if name in self.results:
            return self.results[name]
        verb, options = VERBS[name], self.study.table(name) | more
        subject = self.study.problem
        if verb.takes != PROBLEM:
            source = options.pop("source", "fit")
            subject = self.run("sample" if source == "posterior" else source)
        if "executor" in inspect.signature(named(verb.function)).parameters:
            options["executor"] = self.executor
        with errors_after(f"{name}: ", SettingError):
            result = named(verb.run or verb.function)(subject, **options)
        if name == "fit":
            result = dataclasses.replace(result, warnings=(*self.study.doubts, *result.warnings))
        if result._failure:
            self.unconverged.append(result._failure)
        self.results[name] = result
        return result

    def finish(self, name: str, files: Mapping[str, Path]) -> None:
        """All that a verb's command does: run it, write the `files`, and give the result."""
        verb = VERBS[name]
        result = self.run(name, **{key: files[key] for key in files.keys() & {"checkpoint"}})
        if "save" in files:
            tell(f"Wrote {fp.save(result, files['save'])}")
        if isinstance(result, tuple):
            document: dict[str, Any] = {
                "describes_data": self.fit.describes_data,
                verb.argument: result,
            }
            document["table"] = _TABLES["export"](result)
        else:
            document = fields_of(result)
        if name == "fit":
            document |= {"fixed": result.problem.fixed, "solver": str(result.problem.solver)}
        if verb.takes != PROBLEM:
            document["fit"] = self.fit
            self.show(self.fit._summary())
        self.show(*(one._summary() for one in result._sections))
        for key, table_of in _TABLES.items():
            if key in files:
                self.write(table_of(result), files[key])
        if "plot" in files:
            draw_off_screen()
            write_figure(getattr(fp.plot, verb.function)(result), files["plot"])
        self.close(document)

    def show(self, *summaries: Summary) -> None:
        """Print results for a reader, with no sentence twice."""
        if self.as_json:
            return
        from fitpop.cli._terminal import show

        for summary in summaries:
            fresh = tuple(note for note in summary.notes if note not in self.printed)
            self.printed.update(fresh)
            show(dataclasses.replace(summary, notes=fresh))

    def write(self, table: pd.DataFrame, file: Path | None) -> None:
        if file is not None:
            export(table, file)
            tell(f"Wrote {file}")

    def close(self, document: Mapping[str, Any]) -> None:
        """End with the JSON, or with what a reader should know of the set-up."""
        notes = self.study.tables.get("notes", [])
        notes = [notes] if isinstance(notes, str) else notes
        if self.as_json:
            doubts = [*self.study.doubts, *document.get("warnings", ()), *self.raised]
            title = self.study.tables.get("title", self.study.file.stem)
            made = (getattr(one, "doubts", one.warnings) for one in self.results.values())
            whole = {"title": title, **document, "warnings": unique(doubts)}
            whole["doubts"] = list(map(described, unique(doubts, *made)))
            self.printed.update(doubts)
            print_json(whole | {"notes": notes})
            return
        from fitpop.cli._terminal import listed

        listed(self.new_warnings(), "Warnings")
        listed(notes, "About this study")

    def new_warnings(self) -> list[Doubt]:
        doubts = dict.fromkeys([*self.study.doubts, *self.raised])
        fresh = [doubt for doubt in doubts if doubt not in self.printed]
        self.printed.update(fresh)
        return fresh
