"""The final counts of rows whose reports are still arriving."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fitpop._core.advice import advise
from fitpop._core.display import first_few, percent
from fitpop._core.doubts import Doubt, warn
from fitpop._core.errors import SettingError, shorten, whole_number
from fitpop.inference._draws.by_group import Banded
from fitpop.inference._draws.horizon import last_observed
from fitpop.inference._draws.paths import Projection
from fitpop.inference._draws.points import Points, Source, fit_of, points_from
from fitpop.inference._intervals.interval import USUAL_LEVEL, checked_level
from fitpop.likelihood import Output
from fitpop.model import Expression
from fitpop.noise import NegativeBinomial, Poisson

_REFITS, _PATHS, _DRAWS = 200, 1_000, 8_000
_FINAL = 0.995


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Nowcast(Banded):
    """What the incomplete rows will hold in the end.

    Attributes:
        table: A row for each `series` and `time` that is not final, after any `group`. It has what
            is `reported`, the `share` that this is expected to be, and the `median`, `low` and
            `high` of the final count.
    """

    @property
    def _heading(self) -> str:
        heading = f"Final counts with {percent(self.level)} bands, from a {self.source}"
        return heading + " that has NOT CONVERGED" * (not self.converged)

    @property
    def _tables(self) -> tuple[pd.DataFrame, ...]:
        counts = self.table[["reported", "median", "low", "high"]].map("{:,.0f}".format)
        table = self.table.assign(**counts, share=self.table["share"].map("{:.0%}".format))
        return (table,) if len(table) else ()

    @property
    def _conclusions(self) -> tuple[str, ...]:
        sums = self.table.groupby("series")[["median", "reported"]].sum().to_records()
        parts = [f"{final - reported:,.0f} of {label}" for label, final, reported in sums]
        return (f"About {first_few(parts) or 0} are still to be reported.",)

    _notes = _conclusions


def nowcast(
    source: Source, *, level: float = USUAL_LEVEL, seed: int = 0, executor: Executor | None = None
) -> Nowcast:
    """Add to each incomplete row the reports that are still to come.

    Args:
        source: As for `forecast`, of a problem with a series that is `incomplete`.
        level: The probability that a band holds its row's final count.
        seed: The same seed gives the same bands.
        executor: Where the refits of a fit run, instead of this machine's cores.
    """
    fit = fit_of(source, "nowcast")
    level, seed = checked_level(level), whole_number("seed", seed, least=0)
    if not (late := [s for s in fit._objective.series if s.output.is_incomplete]):
        raise SettingError(advise("No series is incomplete. Give one a delay, as in {incomplete}."))
    for one in late:
        if type(one.noise) not in (Poisson, NegativeBinomial) or one.limits:
            raise SettingError(
                f"A nowcast of {shorten(one.label)} needs Poisson or negative binomial noise, and "
                "no limits. A forecast gives the curve of complete rows with any noise."
            )
    rng = np.random.default_rng(seed)
    points = points_from(source, _REFITS, seed, executor).at_most(rng)
    shares = {label: _of_group(own, rng, level, seed) for label, own in points.by_group()}
    result = Nowcast._joined(fit, shares, points.doubts)
    warn(result.warnings)
    return result


def _of_group(points: Points, rng: np.random.Generator, level: float, seed: int) -> Nowcast:
    fit, objective = points.fit, points.fit._objective
    columns = ["series", "time", "reported", "share", "median", "low", "high"]
    tables: list[pd.DataFrame] = []
    doubts: list[Doubt] = []
    for series in (one for one in objective.series if one.output.is_incomplete):
        output, share = series.output, series.output.completeness(objective.named(fit._x))
        k = series.spreads[0] if series.spreads else Expression.parse(1e12, "k")
        asked: list[Output] = [output, output.completed(), replace(output, expression=k)]
        projection = Projection(objective, asked, {}, last_observed(fit.problem), fit.smoothness)
        paths, rows = projection.paths(points, rng, _PATHS), share < _FINAL
        chosen = rng.integers(len(paths.curves[0]), size=_DRAWS)
        so_far, whole, size = (curve[:, rows][chosen].clip(min=0) for curve in paths.curves)
        # A row's rate is gamma around the curve, and what has been reported tells where it lies.
        reported = series.observed[rows]
        rates = (whole - so_far).clip(min=0) * rng.gamma(size + reported) / (size + so_far)
        tails = [0.5, 0.5 - level / 2, 0.5 + level / 2]
        finals = np.quantile(reported + rng.poisson(rates), tails, axis=0, method="inverted_cdf")
        values = series.label, output.shown()[rows], reported, share[rows], *finals
        tables.append(pd.DataFrame(dict(zip(columns, values, strict=True))))
        doubts += paths.doubts
    table = pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=columns)
    return Nowcast(
        fit=fit, source=points.kind, level=level, seed=seed, table=table,
        converged=points.converged, _own_doubts=tuple(doubts), _curve=table,
    )  # fmt: skip
