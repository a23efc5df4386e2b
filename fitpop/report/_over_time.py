"""The section on what changes in time."""

from dataclasses import replace

from fitpop._core.errors import ModelError, SettingError, SolverError
from fitpop.report._blocks import Alert, Block, Section, illustration, table
from fitpop.report._results import TOPICS, Results


def with_curves(results: Results) -> tuple[Results, list[Section]]:
    """The results with the problem's curves and Rt; or else a section that says why not."""
    fit = results.fit
    if not fit.converged or not fit._objective.layout.curves:
        return results, []
    from fitpop.inference import quiet_over_time, usual_quantities

    if not (names := usual_quantities(fit.problem)):
        return results, []
    posterior = results.posterior if results.posterior and results.posterior.converged else None
    try:
        found = quiet_over_time(posterior or results.bootstrap or fit, names)
    except (ModelError, SettingError, SolverError) as error:
        alert = Alert(f"The curves are left out. {error}")
        return results, [Section("over_time", TOPICS["over_time"], [alert])]
    return replace(results, over_time=tuple(found)), []


def over_time(results: Results) -> Section | None:
    if not results.over_time:
        return None
    from fitpop.plot import over_time_panels

    caption = "A band holds the quantity at any one time, and takes the model to be right."
    blocks: list[Block] = [illustration(caption, lambda: over_time_panels(results.over_time))]
    blocks += [table(f"{one._heading}.", *one._summary().tables) for one in results.over_time]
    if not all(one.converged for one in results.over_time):
        blocks.insert(0, Alert("The MCMC run did not converge. Do not use the bands from it."))
    return Section("over_time", TOPICS["over_time"], blocks)
