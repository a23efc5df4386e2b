"""Any quantity of a fitted model in time, with a band."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fitpop._core.arrays import Floats
from fitpop._core.display import Displayed, number, percent, shown_times
from fitpop._core.doubts import Doubt, by_groups, unique, warn
from fitpop._core.errors import ModelError, SettingError, shorten, whole_number
from fitpop._core.periods import Periods
from fitpop.fitting import Fit, Several
from fitpop.inference._draws.by_group import Banded, naming_group
from fitpop.inference._draws.horizon import MOST_TIMES, listed_times, time_after_start, times_until
from fitpop.inference._draws.points import Points, Source, fit_of, points_from
from fitpop.inference._draws.quantity import RT, Quantity, QuantityPaths
from fitpop.inference._forecasts.quantity_bands import from_covariance, from_draws
from fitpop.inference._intervals.interval import USUAL_LEVEL, checked_level
from fitpop.likelihood import Output
from fitpop.problem import Problem, moment, stacked

_REFITS = 200
_CURVE_POINTS = 200
_MOST_CROSSINGS = 8


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OverTime(Banded):
    """A quantity in time, with a pointwise band.

    Attributes:
        name: The expression.
        source: Where the band came from: "covariance", "bootstrap" or "posterior".
        table: A row for each `time`, with `estimate`, `low` and `high`. The estimate is the fit's,
            or the median of a posterior or of paths by chance. With groups, the first column is
            `group`.
        converged: False if the draws are from a posterior that has not converged.
    """

    name: str
    # What the heading adds to the name.
    _remark: str

    @property
    def _conclusion(self) -> str:
        """Its first and last values, and for Rt where it crosses 1."""
        if self._groups:
            each = {k: [Doubt("", one._conclusion)] for k, one in self._groups.items()}
            return " ".join(by_groups(each))
        problem, curve = self.problem, self._curve.dropna()
        ends = [
            f"{number(estimate, 3)} ({number(low, 3)} to {number(high, 3)}) {moment(problem, time)}"
            for time, estimate, low, high in curve.to_numpy()[[0, -1] if len(curve) else []]
        ]
        sentence = f"{self.name} is {', and '.join(dict.fromkeys(ends)) or 'undefined'}."
        times, excess = curve["time"].to_numpy(), curve["estimate"].to_numpy() - 1
        turns = np.flatnonzero(np.diff(excess > 0))
        if self.name != RT or not 0 < len(turns) <= _MOST_CROSSINGS:
            return sentence
        crossings = []
        for at in turns:
            time = times[at] + (times[at + 1] - times[at]) / (1 - excess[at + 1] / excess[at])
            # To a thousandth of the span: years need more digits than days do.
            when = moment(problem, round(time, max(0, 2 - int(np.log10(np.ptp(times)) // 1))))
            crossings.append(f"{'falls below' if excess[at] > 0 else 'rises above'} 1 {when}")
        return f"{sentence} Its estimate {', then '.join(crossings)}."

    @property
    def _heading(self) -> str:
        origin = "the fit's covariance" if self.source == "covariance" else f"a {self.source}"
        heading = f"{self.name}{self._remark} with a {percent(self.level)} band, from {origin}"
        return heading + " that has NOT CONVERGED" * (not self.converged)

    @property
    def _tables(self) -> tuple[pd.DataFrame, ...]:
        each = {label: one.table for label, one in self._each_group.items()}
        table = stacked(
            {k: one.take(shown_times(one["time"].to_numpy())) for k, one in each.items()}
        )
        numbers = table[["estimate", "low", "high"]].map(lambda value: number(value, 4))
        return (table.assign(**numbers),)

    @property
    def _notes(self) -> tuple[str, ...]:
        return (self._conclusion,)


class Quantities(Several[OverTime]):
    """Several quantities over time, from one set of draws."""

    @property
    def table(self) -> pd.DataFrame:
        tables = [one.table.assign(name=one.name)[["name", *one.table]] for one in self]
        return pd.concat(tables, ignore_index=True)

    @property
    def converged(self) -> bool:
        return all(one.converged for one in self)

    @property
    def _conclusions(self) -> tuple[str, ...]:
        return tuple(one._conclusion for one in self if one.converged)

    @property
    def _sections(self) -> tuple[Displayed, ...]:
        return tuple(self)


def over_time(
    source: Source,
    expression: str,
    *,
    times: Iterable[object] | None = None,
    until: object = None,
    level: float = USUAL_LEVEL,
    infections: Sequence[str] | Mapping[str, str] | None = None,
    infected: Sequence[str] | None = None,
    seed: int = 0,
    executor: Executor | None = None,
) -> OverTime:
    """Follow a quantity through time, with a pointwise band.

    Args:
        source: A bootstrap, a posterior or a fit. A fit with a `Smooth` curve gives the band from
            its covariance, unless chance moves the quantity. One by particle filters is first
            sampled, and any other is first bootstrapped 200 times.
        expression: Of states, parameters, curves, derived quantities, `t`, `incidence(flow)` and
            `Rt`, the effective reproduction number.
        times: Numbers or dates. By default, the start and the times of the data.
        until: In place of `times`, the end up to which those of the data are carried on.
        level: The probability that the band holds the quantity at any one time.
        infections, infected: For Rt, as in `analysis.reproduction_number`.
        seed: The same seed gives the same band.
        executor: Where the refits of a fit run, instead of this machine's cores.
    """
    options = {"times": times, "until": until, "infections": infections, "infected": infected}
    (result,) = quiet_over_time(source, [expression], level, seed, executor, **options)
    warn(result.warnings)
    return result


def quantities_over_time(source: Source, names: Sequence[str] = (), **options: Any) -> Quantities:
    """`over_time` with the keys of a study file. By default, of the curves and Rt."""
    problem = fit_of(source, "over_time").problem
    usual = [RT] if "infections" in options else usual_quantities(problem)
    results = quiet_over_time(source, names or usual or problem.model._shown, **options)
    warn(results.warnings)
    return results


def quiet_over_time(
    source: Source,
    expressions: Sequence[str],
    level: float = USUAL_LEVEL,
    seed: int = 0,
    executor: Executor | None = None,
    **options: Any,
) -> Quantities:
    """`over_time` of several expressions from one set of draws, with no warning raised."""
    fit = fit_of(source, "over_time")
    level, seed = checked_level(level), whole_number("seed", seed, least=0)
    naming, times = (options.get("infections"), options.get("infected")), options.get("times")
    if isinstance(times, Iterator):  # Each group reads them.
        times = list(itertools.islice(times, MOST_TIMES + 1))
    wanted: list[list[tuple[Quantity, Floats]]] = []
    for part, own in fit._parts:
        with naming_group(part.label):
            quantities = [Quantity(own.problem, text, *naming) for text in expressions]
            wanted.append(
                [(q, _times(own.problem, q, times, options.get("until"))) for q in quantities]
            )
        if naming != (None, None) and not any(one.generation for one in quantities):
            raise SettingError("infections and infected are for Rt, which is not asked for.")
    # The covariance says nothing of the chance in a path.
    is_random = fit._objective.has_process_noise and any(
        one.flows or set(one.needs) & set(fit.problem.model.states) for one in quantities
    )
    by_covariance = isinstance(source, Fit) and fit._objective.layout.splines and not is_random
    points = None if by_covariance else points_from(source, _REFITS, seed, executor)
    each_group = dict(points.by_group()) if points else {}
    results = []
    for asked in zip(*wanted, strict=True):
        shares = {}
        for (part, own), (quantity, chosen) in zip(fit._parts, asked, strict=True):
            with naming_group(part.label):
                drawn = each_group.get(part.label, fit)
                shares[part.label] = _followed(own, drawn, quantity, chosen, level, seed)
        results.append(OverTime._joined(fit, shares, points.doubts if points else ()))
    return Quantities(results)


def usual_quantities(problem: Problem) -> list[str]:
    """The curves that are estimated, and Rt if the model says that it is of an infection."""
    if problem._groups:
        first, *others = map(usual_quantities, problem._groups.values())
        return [name for name in first if all(name in names for names in others)]
    flows = problem.model.flows
    is_epidemic = "R0" in problem._quantities or any("infect" in name.lower() for name in flows)
    layout = problem._objective.layout
    names = [name for name, one in layout.curves.items() if layout.free.keys() & one.scalars]
    if (flows or names) and is_epidemic:
        try:
            quantity = Quantity(problem, RT)
            quantity.evaluate(dict.fromkeys(quantity.needs, 0.5))
        except (SettingError, ModelError):
            return names
        names.append(RT)
    return list(dict.fromkeys(names))


def _followed(
    fit: Fit, source: Points | Fit, quantity: Quantity, times: Floats, level: float, seed: int
) -> OverTime:
    """`source` is the group's points, or the whole fit for a band from its covariance."""
    between = np.linspace(times[0], times[-1], _CURVE_POINTS * (len(times) < _CURVE_POINTS))
    run = QuantityPaths(fit, quantity, np.union1d(times, between))
    if isinstance(source, Fit):
        kind, band = "covariance", from_covariance(run, level, source)
    else:
        kind, band = source.kind, from_draws(run, source, level, seed)
    curve = pd.DataFrame({"time": run.times} | dict(zip(band._fields[:3], band, strict=False)))
    table = curve[np.isin(run.times, times)].reset_index(drop=True)
    name, timeline = quantity.expression.text, fit.problem._timeline
    if len(gaps := table["time"][table.isna().any(axis=1)]):
        finding = (
            f"{shorten(name)} or its band is undefined at {len(gaps):,} of {len(table):,} times, "
            f"first at {timeline.describe(gaps.iloc[0])}."
        )
        band.doubts.insert(0, Doubt("undefined", finding, subject=name))
    remark = f" ({quantity.generation.description})" if quantity.generation else ""
    return OverTime(
        fit=fit,
        name=name,
        source=kind,
        level=level,
        seed=seed,
        table=table.assign(time=timeline.shown(times)),
        converged=source.converged,
        _own_doubts=unique(band.doubts),
        _remark=remark + f" in windows of {quantity.window:g}" * bool(quantity.flows),
        _curve=curve,
    )


def _times(problem: Problem, quantity: Quantity, times: object, until: object) -> Floats:
    predictor, describe = problem._objective.predictor, problem._timeline.describe
    t0 = predictor.grid[0]
    if times is not None and until is not None:
        raise SettingError("Give until or times, and not both.")
    if times is not None:
        wanted = listed_times(problem, times)
    else:
        wanted = np.unique(np.concatenate([[t0], *(one.times for one in predictor.outputs)]))
    if until is not None:
        ends = np.unique(np.concatenate([one.periods.ends for one in predictor.outputs]))
        periods = Periods(problem._timeline, ends if len(ends) > 1 else wanted)
        rows = Output(quantity.expression, (), wanted, wanted, periods=periods)
        wanted = times_until(problem, rows, time_after_start(problem, until, "until", is_row=True))
    whole = wanted - quantity.window >= t0 - 1e-12 * np.abs(wanted).max()
    if not whole.any() or (times is not None and not whole.all()):
        raise SettingError(
            f"The window that ends at {describe(wanted[0])} opens before the model starts, at "
            f"{describe(t0)}. Ask for later times."
        )
    return np.asarray(wanted[whole])
