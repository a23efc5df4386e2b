"""A fit as it prints: its heading, its tables and its notes."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from fitpop._core.display import Summary, first_few, number, with_uncertainty
from fitpop.fitting._restarts import change_times
from fitpop.parameters import has_date, own_entries, side_by_side

_MOST_CORRELATED = 8


def summary_of(fit: Any) -> Summary:
    problem = fit.problem
    value, work = number(fit.objective, 8), "evaluations"
    if fit.monte_carlo:
        value, work = with_error(fit.objective, fit.monte_carlo.stderr), "filters"
    heading = (
        f"{problem.title or problem.model.name}, by {problem.solver} and {fit.optimizer}\n"
        f"{str(fit.verdict).capitalize()}. {problem._objective.description.capitalize()} "
        f"{value} after {fit.evaluations:,} {work}."
    )
    tables = estimate_tables(fit)
    shown = [name for name in fit._estimates if name in fit.params]
    if fit.converged and 1 < len(shown) <= _MOST_CORRELATED and not fit.at_bounds:
        correlation = fit.correlation.loc[shown, shown].map(lambda r: number(round(r, 4) + 0))
        tables.append(correlation.reset_index(names="correlation", allow_duplicates=True))
    notes = dict.fromkeys((*fit._lack_of_fit, *on_terms(fit), *fit.warnings, *fit.misfits))
    return Summary(fit._caveat + heading, tuple(tables), (*notes, *fit.process_noise))


def with_error(value: float, error: float) -> str:
    """A Monte Carlo estimate, whose error may be unknown."""
    return " ± ".join(with_uncertainty(value, error)) if error > 0 else number(value, 5)


def estimate_tables(fit: Any) -> list[pd.DataFrame]:
    """As text: what is shared, and then each group's own estimates side by side."""
    texts = {n: with_uncertainty(value, e) for n, value, e in fit.table.itertuples(index=False)}
    own = {name for name, *_ in own_entries(texts, fit.problem._groups)}
    rows = [(name, *pair) for name, pair in texts.items() if name not in own]
    tables = [pd.DataFrame(rows, columns=["name", "estimate", "standard error"])] * bool(rows)
    if own:
        cells = {name: " ± ".join(pair).removesuffix(" ± -") for name, pair in texts.items()}
        groups = side_by_side(fit.problem.groups, cells).fillna("")
        tables.append(groups.reset_index(allow_duplicates=True))
    return tables


def on_terms(fit: Any) -> Iterator[str]:
    """A sentence on the priors, on estimated dates, and on each pooled or smooth parameter."""
    if fit.priors:
        yield "These estimates are the mode of the posterior, so the priors are part of them."
    if chosen := fit.monte_carlo:
        sizes = [f"{name} by {number(size, 2)}" for name, size in chosen.perturbations.items()]
        yield (
            f"fitpop chose {chosen.iterations} passes of iterated filtering, which first perturbed "
            f"{first_few(sizes, 8)}, and cooled by a factor of {chosen.cooling:.2f} a pass; and "
            f"then {chosen.particles:,} particles for the finish. The likelihood is that of fresh "
            "filters."
        )
    layout, timeline = fit._objective.layout, fit.problem._timeline
    if timeline.origin is not None:
        dated = [name for name, one in fit.problem.params.items() if has_date(one)]
        names = [n for n in dict.fromkeys([*dated, *change_times(fit.problem)]) if n in fit.params]
        if dates := [f"{n} is {timeline.describe(fit.params[n])[:16]}" for n in names]:
            yield f"Times are in days since {timeline.describe(0)}, so {first_few(dates)}."
    for name, freedom in fit._freedoms.items():
        if name in layout.pooled:
            sd, count = fit.smoothness[name], len(layout.pooled[name])
            yield (
                f"{name} is the centre of {count:,} pooled values, whose sd is {number(sd, 3)}"
                f"{layout.effects[name].scale}. They have {1 + freedom:.1f} effective degrees "
                "of freedom."
            )
            continue
        low, high = _range_of_curve(fit, name)
        count = sum(own == name or own.startswith(f"{name}[") for own in layout.splines)
        yield (
            f"{name} is a smooth curve{' in each group,' * (name not in layout.splines)} between "
            f"{number(low, 3)} and {number(high, 3)}, with {count + freedom:.1f} effective "
            "degrees of freedom. fp.over_time gives it, with bands."
        )


def _range_of_curve(fit: Any, name: str) -> tuple[float, float]:
    values, curves = fit._objective.named(fit._x), []
    for part in fit._objective.parts:
        if spline := part.objective.layout.splines.get(name):
            grid = part.objective.predictor.grid
            curves.append(spline.pieces(part.own(values)).at(np.linspace(grid[0], grid[-1], 1000)))
    return float(np.min(curves)), float(np.max(curves))
