"""The command that writes the report."""

from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from fitpop._core.advice import for_command
from fitpop._core.doubts import Doubt
from fitpop._core.errors import SettingError
from fitpop._core.verbs import GRADIENT, PROBLEM, SOURCE, VERBS
from fitpop.cli._files import draw_off_screen
from fitpop.cli._messages import tell
from fitpop.cli._options import Shared, option, output_file

if TYPE_CHECKING:
    from fitpop.cli._session import Session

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

    The page also has a profile, a bootstrap, a nowcast, a forecast, a backtest or quantities over
    time if the study has a table for it, and shows any parameter that changes in time.

    With over 30 parameters, the comparison and the step study need such a table too. So does the
    step study of a fit with chance. A fit by particle filters has neither.

    Example: `fitpop report niamey`
    """
    from fitpop.cli._session import opened
    from fitpop.cli._settings import read_time

    with opened(shared, {"forecast.until": read_time(until)}) as session:
        tables = session.study.tables
        page = output or Path(f"{session.study.file.stem}.html")
        session.check_outputs({"output": page})
        fit = session.fit
        session.show(fit._summary())
        flags = {"sample": mcmc, "profile": profile, "bootstrap": bootstrap, "backtest": backtest}
        asked = {*tables, *filter(flags.get, flags)} - (set() if mcmc else {"sample"})
        if any(session.study.table(name).get("source") == "posterior" for name in VERBS):
            asked.add("sample")
        parts: dict[str, Any] = {}
        for name, verb in VERBS.items():
            if not (verb.argument and _is_wanted(name, asked, session)):
                continue
            try:
                parts[verb.argument] = result = session.run(name)
                session.show(*(one._summary() for one in result._sections))
            except SettingError as error:
                # Not every problem can be run at fixed steps, and this one did not ask to be.
                if name in asked or name != "steps":
                    raise
                parts["steps"] = None
                session.raised.append(
                    Doubt("left-out", "The step study is left out. " + error.message)
                )
        draw_off_screen()
        from fitpop.report import write_page

        write_page(page, fit, parts, for_command)
        more = {"describes_data": fit.describes_data, "output": str(page), "fit": fit}
        session.close(
            more | ({"intervals": parts["profiles"].table} if "profiles" in parts else {}) | parts
        )
        tell(f"Wrote {page}")


def _is_wanted(name: str, asked: Collection[str], session: "Session") -> bool:
    verb, fit = VERBS[name], session.fit
    if verb.takes != PROBLEM:
        # The page of a fit that did not converge is still wanted, but nothing can be built on it.
        is_sound = not session.unconverged if verb.takes == SOURCE else fit.converged
        return name in asked and is_sound
    # Particle filters have one way to fit, and their verdict has checked the step.
    if GRADIENT not in fit._objective.offers:
        return False
    is_usual = name == "compare" or (name == "steps" and not fit._objective.has_process_noise)
    return name in asked or (is_usual and len(fit.params) <= _MOST_FOR_STUDIES)
