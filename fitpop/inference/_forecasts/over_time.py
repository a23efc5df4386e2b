"""Any quantity of a fitted model in time, with a band."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from fitpop._core.arrays import Floats
from fitpop._core.display import Summary, number, shown_times
from fitpop._core.doubts import warn
from fitpop._core.errors import ModelError, SettingError, shorten, whole_number
from fitpop.fitting import Fit, FromFit
from fitpop.inference._draws.by_group import naming_group, one_group
from fitpop.inference._draws.horizon import MOST_TIMES, _carried_on, _listed_times, _moment
from fitpop.inference._draws.quantity import RT, Quantity, QuantityPaths
from fitpop.inference._draws.source import Sampled, fit_of, on_source
from fitpop.inference._forecasts.quantity_bands import from_covariance, from_draws
from fitpop.inference._intervals.bootstrap import PARAMETRIC, Bootstrap, quiet_bootstrap
from fitpop.inference._intervals.interval import USUAL_LEVEL, checked_level, percent
from fitpop.inference._mcmc.sample import sample
from fitpop.likelihood import Output, by_groups
from fitpop.problem import Problem, moment, stacked

_REFITS = 200
_CURVE_POINTS = 200
_MOST_CROSSINGS = 8


@dataclass(frozen=True, eq=False, repr=False)
class OverTime(FromFit):
    """A quantity in time, with a pointwise band.

    Attributes:
        name: The expression.
        source: Where the band came from: "covariance", "bootstrap" or "posterior".
        table: A row for each `time`, with `estimate`, `low` and `high`. The estimate is the fit's,
            or the median of a posterior or of paths by chance. With groups, the first column is
            `group`.
        converged: False if the draws are from a posterior that has not converged.
        warnings: A sentence on each doubt.
    """

    fit: Fit
    name: str
    source: str
    level: float
    seed: int
    table: pd.DataFrame
    converged: bool
    warnings: tuple[str, ...]
    # What the heading adds to the name.
    _remark: str
    # As `table`, at enough times to draw, and in model time.
    _curve: pd.DataFrame
    # By label, each group's share. The whole then has no `_curve` of its own.
    _groups: Mapping[str, "OverTime"] = field(default_factory=dict)

    def group(self, label: object) -> "OverTime":
        """One group's share, to print or draw."""
        return one_group(self._groups, label)

    @property
    def _conclusion(self) -> str:
        """Its first and last values, and for Rt where it crosses 1."""
        if self._groups:
            return " ".join(by_groups({k: [one._conclusion] for k, one in self._groups.items()}))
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
    def _in_brief(self) -> pd.DataFrame:
        if self._groups:
            return stacked({label: one._in_brief for label, one in self._groups.items()})
        return self.table.take(shown_times(self.table["time"].to_numpy())).copy()

    def _summary(self) -> Summary:
        table = self._in_brief
        for column in ("estimate", "low", "high"):
            table[column] = table[column].map(lambda value: number(value, 4))
        notes = (self._conclusion, *self.warnings)
        return Summary(self.fit._caveat + self._heading, (table,), notes)


def over_time(
    source: Fit | Bootstrap | Sampled,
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


def quiet_over_time(
    source: Any,
    expressions: Sequence[str],
    level: float = USUAL_LEVEL,
    seed: int = 0,
    executor: Executor | None = None,
    **options: Any,
) -> list[OverTime]:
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
    if isinstance(source, Fit) and (is_random or not fit._objective.layout.splines):
        source = (
            sample(fit, seed=seed, executor=executor)
            if fit.monte_carlo
            else quiet_bootstrap(fit, _REFITS, PARAMETRIC, seed, executor)
        )
    return [_of_all(source, fit, each, level, seed) for each in zip(*wanted, strict=True)]


def _of_all(
    source: Any, fit: Fit, wanted: Sequence[tuple[Quantity, Floats]], level: float, seed: int
) -> OverTime:
    points = None if isinstance(source, Fit) else source.draws[list(fit.params)].to_numpy(float)
    found = {}
    for (part, own), asked in zip(fit._parts, wanted, strict=True):
        with naming_group(part.label):
            drawn = None if points is None else points[:, part.places]
            found[part.label] = _followed(source, own, drawn, *asked, level, seed)
    first, general = (
        next(iter(found.values())),
        fit.misfits if points is None else on_source(source),
    )
    warnings = (*general, *by_groups({label: one.warnings for label, one in found.items()}))
    if not fit.problem.groups:
        return replace(first, warnings=warnings)
    return replace(
        first,
        fit=fit,
        table=stacked({label: one.table for label, one in found.items()}),
        warnings=warnings,
        _curve=first._curve[:0],
        _groups={k: replace(one, warnings=(*general, *one.warnings)) for k, one in found.items()},
    )


def usual_quantities(problem: Problem) -> list[str]:
    """The curves that are estimated, and Rt if the model says that it is of an infection."""
    if problem._groups:
        first, *others = map(usual_quantities, problem._groups.values())
        return [name for name in first if all(name in names for names in others)]
    flows = problem.model.flows
    is_epidemic = "R0" in problem._quantities or any("infect" in name.lower() for name in flows)
    layout = problem._objective.layout
    names = [name for name, one in layout.curves.items() if layout.free.keys() & one.scalars]
    if flows and is_epidemic:
        try:
            quantity = Quantity(problem, RT)
            quantity.evaluate(dict.fromkeys(quantity.needs, 0.5))
        except (SettingError, ModelError):
            return names
        names.append(RT)
    return list(dict.fromkeys(names))


def _followed(
    source: Any,
    fit: Fit,
    points: Floats | None,
    quantity: Quantity,
    times: Floats,
    level: float,
    seed: int,
) -> OverTime:
    between = np.linspace(times[0], times[-1], _CURVE_POINTS * (len(times) < _CURVE_POINTS))
    course = QuantityPaths(fit, quantity, np.union1d(times, between))
    if points is None:
        kind, band = "covariance", from_covariance(course, level, source)
    else:
        kind = "bootstrap" if isinstance(source, Bootstrap) else "posterior"
        band = from_draws(course, points, level, seed, median=kind == "posterior")
    doubts = []
    curve = pd.DataFrame({"time": course.times} | dict(zip(band._fields[:3], band, strict=False)))
    table = curve[np.isin(course.times, times)].reset_index(drop=True)
    name, describe = quantity.expression.text, fit.problem._timeline.describe
    if len(gaps := table["time"][table.isna().any(axis=1)]):
        doubts.append(
            f"{shorten(name)} or its band is undefined at {len(gaps):,} of {len(table):,} times, "
            f"first at {describe(gaps.iloc[0])}."
        )
    remark = f" ({quantity.generation.description})" if quantity.generation else ""
    return OverTime(
        fit=fit,
        name=name,
        source=kind,
        level=level,
        seed=seed,
        table=table.assign(time=fit.problem._timeline.shown(times)),
        converged=kind != "posterior" or bool(source.converged),
        warnings=tuple(dict.fromkeys([*doubts, *band.doubts, *course.projection.doubts])),
        _remark=remark + f" in windows of {quantity.window:g}" * bool(quantity.flows),
        _curve=curve,
    )


def _times(problem: Problem, quantity: Quantity, times: object, until: object) -> Floats:
    predictor, describe = problem._objective.predictor, problem._timeline.describe
    t0 = predictor.grid[0]
    if times is not None and until is not None:
        raise SettingError("Give until or times, and not both.")
    if times is not None:
        wanted = _listed_times(problem, times)
    else:
        wanted = np.unique(np.concatenate([[t0], *(one.times for one in predictor.outputs)]))
    if until is not None:
        rows = Output(quantity.expression, (), wanted, wanted)
        wanted = _carried_on(problem, rows, _moment(problem, until, "until"))
    whole = wanted - quantity.window >= t0 - 1e-12 * np.abs(wanted).max()
    if not whole.any() or (times is not None and not whole.all()):
        raise SettingError(
            f"The window that ends at {describe(wanted[0])} opens before the model starts, at "
            f"{describe(t0)}. Ask for later times."
        )
    return np.asarray(wanted[whole])
