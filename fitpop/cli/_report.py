"""The command that writes the report."""

from pathlib import Path
from typing import Annotated, Any

from fitpop._core.errors import SettingError
from fitpop.cli._files import write_report
from fitpop.cli._messages import tell
from fitpop.cli._options import Shared, option, output_file

# COBYLA alone would take minutes on more parameters than this.
_MOST_FOR_STUDIES = 30


def report(
    shared: Shared,
    output: Annotated[
        Path | None,
        output_file("The page to write. By default STUDY.html, here.", "--output", "-o"),
    ] = None,
    mcmc: Annotated[bool, option("Add the posterior, by MCMC.", "--mcmc")] = False,
    profile: Annotated[bool, option("Add profile-likelihood intervals.", "--profile")] = False,
    bootstrap: Annotated[bool, option("Add the bootstrap.", "--bootstrap")] = False,
    backtest: Annotated[bool, option("Add a backtest of forecasts.", "--backtest")] = False,
    until: Annotated[str | None, option("Add a forecast up to this time.", metavar="TIME")] = None,
) -> None:
    """Write the fit, the optimiser comparison and the step study as one HTML page.

    The page also has a profile, a bootstrap, a forecast, a backtest or quantities over time if the
    study has a table for it, and shows any parameter that changes in time.

    With over 30 parameters, the comparison and the step study need such a table too. So does the
    step study of a fit with chance. A fit by particle filters has neither.

    Example: `fitpop report niamey`
    """
    from fitpop.cli._session import opened
    from fitpop.cli._settings import read_time

    with opened(shared, {"forecast.until": read_time(until)}) as session:
        tables = session.study.tables
        page = output or Path(f"{session.study.file.stem}.html")
        session.check_outputs(page)
        session.show(session.fit._summary())
        parts: dict[str, Any] = {}
        more: dict[str, Any] = {"describes_data": session.fit.describes_data}
        more |= {"output": str(page), "fit": session.fit}

        def add(name: str, result: Any) -> None:
            parts[name] = result
            session.show(result._summary())

        # Particle filters have one way to fit, and their verdict has checked the step.
        by_optimizer = not session.fit.monte_carlo
        is_small = len(session.fit.params) <= _MOST_FOR_STUDIES
        if by_optimizer and (is_small or "compare" in tables):
            add("comparison", session.comparison())
        is_deterministic = not session.fit._objective.has_process_noise
        if by_optimizer and ((is_small and is_deterministic) or "steps" in tables):
            try:
                add("steps", session.steps())
            except SettingError as error:
                # Not every problem can be run at fixed steps, and this one did not ask to be.
                if "steps" in tables:
                    raise
                parts["steps"] = None
                session.raised.append(f"The step study is left out. {_cause(error)}")
        # The page of a fit that did not converge is still wanted, but nothing can be built on it.
        if session.fit.converged:
            if profile or "profile" in tables:
                parts["profiles"], more["intervals"], summary = session.profiles()
                session.show(summary)
            if bootstrap or "bootstrap" in tables:
                add("bootstrap", session.bootstrap())
            sources = [session.study.table(key).get("source") for key in ("forecast", "over_time")]
            if mcmc or "posterior" in sources:
                add("posterior", session.posterior())
            if "forecast" in tables and not session.unconverged:
                add("forecast", session.forecast(parts))
            if backtest or "backtest" in tables:
                add("backtest", session.backtest())
            if "over_time" in tables and not session.unconverged:
                parts["over_time"] = session.over_time(parts)
                session.show(*(one._summary() for one in parts["over_time"]))
        write_report(page, session.fit, parts)
        session.close(more | parts)
        tell(f"Wrote {page}")


def _cause(error: SettingError) -> str:
    """The first sentence, without the table's name or the advice that follows."""
    return str(error).removeprefix("steps: ").partition(". ")[0].rstrip(".") + "."
