"""The commands that fit a study. A flag takes the place of the study's key of the same name."""

import contextlib
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import fitpop as fp
from fitpop.cli._files import draw_off_screen, require_drawable, write_figure
from fitpop.cli._options import (
    Budget,
    Draws,
    Export,
    Hubverse,
    Level,
    Optimizer,
    Save,
    Seed,
    Shared,
    Source,
    Unaided,
    Until,
    assignment,
    option,
    output_file,
)

if TYPE_CHECKING:
    from fitpop.cli._session import Session


def _opened(
    shared: Shared, table: str, flags: Mapping[str, object]
) -> contextlib.AbstractContextManager["Session"]:
    from fitpop.cli._session import opened

    return opened(shared, {f"{table}.{key}": value for key, value in flags.items()})


def fit(
    shared: Shared,
    optimizer: Optimizer = None,
    starts: Annotated[
        int | None, option("How many searches to run, from scattered starts.")
    ] = None,
    seed: Seed = None,
    max_evaluations: Budget = None,
    unaided: Unaided = False,
    priors: Annotated[
        bool | None,
        option("Count the priors, and find the posterior's mode.", "--priors/--no-priors"),
    ] = None,
    export: Export = None,
    save: Save = None,
) -> None:
    """Estimate the parameters, with standard errors and a verdict.

    Example: `fitpop fit niamey --optimizer cobyla --step 0.01`
    """
    flags = {"optimizer": optimizer, "starts": starts, "seed": seed, "priors": priors}
    with _opened(shared, "fit", flags | _search(max_evaluations, unaided)) as session:
        session.check_outputs(save, tables=[export])
        result = session.fit
        session.save(result, save)
        problem = result.problem
        session.output(result, export, fixed=problem.fixed, solver=str(problem.solver))


def filter(
    shared: Shared,
    particles: Annotated[int | None, option("How many each filter has.")] = None,
    replicates: Annotated[int | None, option("How many separate filters to run.")] = None,
    seed: Seed = None,
    export: Export = None,
) -> None:
    """Estimate the log-likelihood at the study's starting values, by particle filters.

    Example: `fitpop filter study.toml --solver euler-multinomial --step 0.25`
    """
    flags = {"particles": particles, "replicates": replicates, "seed": seed}
    with _opened(shared, "filter", flags) as session:
        session.check_outputs(tables=[export])
        session.output(session.filtered(), export)


def compare(
    shared: Shared,
    optimizer: Annotated[list[str] | None, option("Only this one. May be repeated.")] = None,
    max_evaluations: Budget = None,
    unaided: Unaided = False,
    export: Export = None,
) -> None:
    """Fit by L-BFGS-B, COBYLA and lmfit, and set them side by side.

    Example: `fitpop compare niamey --unaided`
    """
    flags = {"optimizers": optimizer or None, **_search(max_evaluations, unaided)}
    with _opened(shared, "compare", flags) as session:
        session.check_outputs(tables=[export])
        result = session.comparison()
        if not any(one.converged for one in result.fits.values()):
            session.unconverged.append("No optimiser converged.")
        session.output(result, export)


def steps(
    shared: Shared,
    steps: Annotated[str | None, option("The steps to try.", metavar="1,0.5,0.1")] = None,
    optimizer: Optimizer = None,
    export: Export = None,
) -> None:
    """Refit at each step size, to see how much of an estimate is the solver's.

    Example: `fitpop steps niamey --steps 2,1,0.1`
    """
    listed = None if steps is None else steps.strip("[] ").split(",")
    with _opened(shared, "steps", {"steps": listed, "optimizer": optimizer}) as session:
        session.check_outputs(tables=[export])
        result = session.steps()
        if not result.ode.converged:
            session.unconverged.append("The fit by ODE, which judges the steps, did not converge.")
        session.output(result, export)


def profile(
    shared: Shared,
    name: Annotated[
        list[str] | None,
        option("A parameter, derived quantity or expression. May be repeated. By default, all."),
    ] = None,
    level: Level = None,
    export: Export = None,
) -> None:
    """Give profile-likelihood intervals.

    Example: `fitpop profile boarding-school --name R0 --name 1/gamma`
    """
    with _opened(shared, "profile", {"names": name or None, "level": level}) as session:
        session.check_outputs(tables=[export])
        profiles, table, summary = session.profiles()
        session.show(session.fit._summary(), summary)
        session.write(table, export)
        document = {"table": table, "profiles": profiles, "fit": session.fit}
        session.close({"describes_data": session.fit.describes_data} | document)


def bootstrap(
    shared: Shared,
    replicates: Annotated[
        int | None, option("How many data sets to refit. By default 200.")
    ] = None,
    method: Annotated[str | None, option("parametric (the default) or residual.")] = None,
    seed: Seed = None,
    export: Export = None,
    draws: Draws = None,
) -> None:
    """Give intervals by refitting simulated data.

    Example: `fitpop bootstrap boarding-school --replicates 1000`
    """
    flags = {"replicates": replicates, "method": method, "seed": seed}
    with _opened(shared, "bootstrap", flags) as session:
        session.check_outputs(tables=[export, draws])
        _output_draws(session, session.bootstrap(), export, draws)


def sample(
    shared: Shared,
    seed: Seed = None,
    max_steps: Annotated[int | None, option("The budget of steps for each walker.")] = None,
    checkpoint: Annotated[
        Path | None, output_file("Keep the run here as it goes, and resume from it.")
    ] = None,
    export: Export = None,
    draws: Draws = None,
    save: Save = None,
) -> None:
    """Draw from the posterior by MCMC, until the chains converge.

    Example: `fitpop sample hare-lynx --draws draws.csv`
    """
    with _opened(shared, "sample", {"seed": seed, "max_steps": max_steps}) as session:
        session.check_outputs(checkpoint, save, tables=[export, draws])
        posterior = session.posterior(checkpoint)
        session.save(posterior, save)
        _output_draws(session, posterior, export, draws)


def forecast(
    shared: Shared,
    until: Until = None,
    change: Annotated[list[str] | None, assignment("An intervention, as in beta=beta/2.")] = None,
    at: Annotated[str | None, option("When the intervention starts.", metavar="TIME")] = None,
    source: Source = None,
    level: Level = None,
    seed: Seed = None,
    export: Export = None,
    hubverse: Hubverse = None,
) -> None:
    """Give bands for the curve and for new observations.

    Example: `fitpop forecast boarding-school --until 20 --change beta=0.5 --at 4`
    """
    from fitpop.cli._settings import assignments, read_time

    flags = {"until": read_time(until), "at": read_time(at), "source": source, "level": level}
    flags |= {"seed": seed, **assignments("--change", change, "change.")}
    with _opened(shared, "forecast", flags) as session:
        session.check_outputs(tables=[export, hubverse])
        result = session.forecast({})
        session.show(session.fit._summary())
        if hubverse is not None:
            session.write(result.to_hubverse(), hubverse)
        session.output(result, export, fit=session.fit)


def backtest(
    shared: Shared,
    horizon: Annotated[
        float | None, option("How far ahead. By default 14 days, or 4 rows.")
    ] = None,
    origins: Annotated[int | None, option("From at most this many times. By default 10.")] = None,
    origin: Annotated[
        list[str] | None, option("From this time. May be repeated.", metavar="TIME")
    ] = None,
    level: Annotated[float | None, option("The level of the bands. By default 0.9.")] = None,
    seed: Seed = None,
    export: Export = None,
    hubverse: Hubverse = None,
    plot: Annotated[Path | None, output_file("Draw the forecasts as .png, .svg or .pdf.")] = None,
) -> None:
    """Refit at past times, forecast, and score against repeating the last week.

    Example: `fitpop backtest boarding-school --horizon 2 --origins 3`
    """
    from fitpop.cli._settings import read_time

    if origin and origins is not None:
        raise fp.SettingError("Give --origins or --origin, and not both.")
    chosen = [read_time(one) for one in origin] if origin else origins
    flags = {"horizon": horizon, "origins": chosen, "level": level, "seed": seed}
    with _opened(shared, "backtest", flags) as session:
        require_drawable(plot)
        session.check_outputs(plot, tables=[export, hubverse])
        result = session.backtest()
        if hubverse is not None:
            session.write(result.to_hubverse(), hubverse)
        if plot is not None:
            draw_off_screen()
            write_figure(fp.plot.backtest(result), plot)
        session.output(result, export, fit=session.fit)


def over_time(
    shared: Shared,
    name: Annotated[
        list[str] | None,
        option("Rt, or any expression. May be repeated. By default, the curves and Rt."),
    ] = None,
    until: Until = None,
    source: Source = None,
    level: Level = None,
    seed: Seed = None,
    export: Export = None,
    plot: Annotated[Path | None, output_file("Draw them as .png, .svg or .pdf.")] = None,
) -> None:
    """Follow Rt, a changing rate or any expression through time, with a band.

    Example: `fitpop over-time boarding-school --name Rt --name S/N --plot rt.png`
    """
    import pandas as pd

    from fitpop.cli._settings import read_time

    flags = {"names": name or None, "until": read_time(until), "source": source, "level": level}
    with _opened(shared, "over_time", flags | {"seed": seed}) as session:
        require_drawable(plot)
        session.check_outputs(plot, tables=[export])
        results = session.over_time({})
        session.show(session.fit._summary(), *(one._summary() for one in results))
        tables = [one.table.assign(name=one.name)[["name", *one.table]] for one in results]
        session.write(pd.concat(tables, ignore_index=True), export)
        if plot is not None:
            draw_off_screen()
            write_figure(fp.plot.over_time(results), plot)
        document = {"over_time": results, "fit": session.fit}
        session.close({"describes_data": session.fit.describes_data} | document)


def _search(max_evaluations: int | None, unaided: bool) -> dict[str, Any]:
    return {"max_evaluations": max_evaluations, "precondition": False if unaided else None}


def _output_draws(session: "Session", result: Any, export: Path | None, draws: Path | None) -> None:
    session.show(session.fit._summary())
    if draws is not None:
        session.write(result.draws.join(result.derived), draws)
    session.output(result, export, fit=session.fit)
