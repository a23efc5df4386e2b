"""The command that runs a model forward."""

import dataclasses
import datetime
from pathlib import Path
from typing import Annotated, Any

import fitpop as fp
from fitpop.cli._files import draw_run
from fitpop.cli._options import Export, Seed, Shared, Until, assignment, option, output_file


def simulate(
    shared: Shared,
    param: Annotated[
        list[str] | None, assignment("A parameter, as in beta=0.5.", "--param", "-p")
    ] = None,
    initial: Annotated[
        list[str] | None, assignment("An initial state, as in S=N-1.", "--initial", "-i")
    ] = None,
    t0: Annotated[
        str | None, option("When a run without data starts: a number or a date.", metavar="TIME")
    ] = None,
    until: Until = None,
    every: Annotated[float | None, option("The gap between output times.")] = None,
    replicates: Annotated[int | None, option("How many runs a stochastic solver makes.")] = None,
    seed: Seed = None,
    fitted: Annotated[bool, option("Fit first, and run at the estimates.", "--fitted")] = False,
    group: Annotated[str | None, option("The group to run, if the study has groups.")] = None,
    export: Export = None,
    plot: Annotated[Path | None, output_file("Draw the run as .png, .svg or .pdf.")] = None,
) -> None:
    """Run a study, or any model that `fitpop models` lists, forward in time.

    Example: `fitpop simulate sir -p beta=0.5 --solver gillespie --replicates 100`
    """
    from fitpop._core.calendar import is_date
    from fitpop.cli._session import opened
    from fitpop.cli._settings import assignments, read_time
    from fitpop.study import simulation_of

    flags = {"until": read_time(until), "every": every, "replicates": replicates, "seed": seed}
    flags |= {"t0": read_time(t0), "group": group}
    flags |= assignments("--param", param, "params.")
    flags |= assignments("--initial", initial, "initial.")
    keyed = {f"simulate.{key}": value for key, value in flags.items()}
    with opened(shared, keyed, fp.models.catalogue()) as session:
        session.check_outputs({"plot": plot, "export": export})
        simulation = simulation_of(session.study, session.fit.params if fitted else {})
        run = fp.simulate(simulation, **simulation.arguments, executor=session.executor)
        params, start = dict(run.params), dict(simulation.inputs.initial)
        params |= {n: v for n, v in simulation.shown.items() if n not in params or is_date(v)}
        params = {name: value for name, value in params.items() if not is_date(name)}
        origin = ", from the steady state" if simulation.inputs.steady else ""
        if origin:
            found = zip(run.model.states, run._job.initial.T.tolist(), strict=True)
            start = {state: each if len(set(each)) > 1 else each[0] for state, each in found}
        notes = [f"Parameters: {_listed(params)}.", f"Initial states{origin}: {_listed(start)}."]
        if simulation.from_example:
            notes.append(f"From the catalogue's example: {', '.join(simulation.from_example)}.")
        if "observe" in session.study.tables and not fitted:
            notes.append(
                "The parameters to estimate are at their starts. --fitted fits them first."
            )
        if run.dates is not None:
            notes.append(f"t is in days since {simulation.inputs.calendar.describe(0)}.")
        summary = run._summary()
        session.show(dataclasses.replace(summary, notes=(*notes, *summary.notes)))
        document: dict[str, Any] = {"model": run.model.name, "solver": str(run.solver)}
        document |= {"params": params, "initial": start, "warnings": run.warnings}
        document |= {key: getattr(run, key) for key in ("seed", "limited") if hasattr(run, key)}
        if shared.json or export:
            document["table"] = table = run.to_frame()
            if run.dates is not None and "date" not in run.states:
                table.insert(0, "date", table.pop("date"))
            session.write(table, export)
        if plot is not None:
            draw_run(run, plot)
        session.close(document)


def _listed(values: dict[str, Any]) -> str:
    def shown(value: Any) -> str:
        if isinstance(value, str | datetime.date):
            return str(value)
        return f"{value:.6g}" if isinstance(value, int | float) else f"{len(value):,} values"

    return ", ".join(f"{name} = {shown(value)}" for name, value in values.items()) or "none"
