"""A problem as it prints."""

from typing import Any

import pandas as pd

from fitpop._core.display import Summary, first_few, number
from fitpop.parameters import Covariate, Param, Smooth
from fitpop.problem._by_stratum import in_brief


def summary_of(problem: Any) -> Summary:
    smooth_or_known = [
        n for n, one in problem.params.items() if isinstance(one, Smooth | Covariate)
    ]
    rows = [
        (name, "estimated", *map(number, (p.start, p.lower, p.upper)))
        if isinstance(p, Param)
        else (name, "fixed", number(p), "", "")
        for name, p in problem._objective.layout.scalars.items()
        if name not in problem._objective.layout.hidden
    ]
    rows += [(n, str(problem.params[n]), "", "", "") for n in smooth_or_known]
    columns = ["parameter", "role", "value", "lower", "upper"]
    table = pd.DataFrame(in_brief(problem.model, rows), columns=columns)
    compared = tuple(
        f"{len(one.observed):,} values of {one.label} against {one.output.expression.text}, "
        f"by {one.noise or 'least squares'}"
        for one in problem._objective.series
    )
    heading = f"{problem.title or problem.model.name}, by {problem.solver}"
    heading += ", from its steady state" * (problem.steady_state is not None)
    if problem._groups:
        heading += f", in {len(problem._groups):,} groups"
        compared = compared if len(compared) <= 12 else (first_few(compared, 3),)
    return Summary(heading, (table,), compared + problem.warnings)
