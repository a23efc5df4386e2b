"""What the page opens with: the fitted curve over the data, and what it means."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fitpop._core.arrays import Floats
from fitpop._core.display import number, percent
from fitpop.fitting import Fit, fitted_means
from fitpop.plot import fit_panels
from fitpop.problem import moment
from fitpop.report._blocks import Block, illustration
from fitpop.report._results import Results

if TYPE_CHECKING:
    from fitpop.inference import OverTime

# With more series than this, one sentence stands for all.
_MOST_SERIES = 3


class Opening(NamedTuple):
    figure: Block
    meaning: list[str]


def opening(results: Results) -> Opening:
    fit = results.fit
    if fit.converged:
        caption = "The points are the data, and the line is the fitted model."
        meaning = [*fit._caveat.splitlines(), *_on_curves(fit)]
    else:
        caption = "The model at the best point seen. The fit did not converge."
        meaning = ["The search did not end at a minimum, so read nothing from this curve."]
    if fit.describes_data:
        meaning += _on_growth(results) or _on_r0(fit)
    return Opening(illustration(caption, lambda: fit_panels(fit)), meaning)


def _on_curves(fit: Fit) -> list[str]:
    objective = fit.problem._objective
    every = list(zip(objective.series, fitted_means(objective, fit._x), strict=True))
    if len(every) > _MOST_SERIES:
        observed = np.concatenate([series.observed for series, _ in every])
        means = np.concatenate([mean for _, mean in every])
        return _typical_miss(f"the {len(every):,} series", observed, means)
    sentences, groups = [], fit.problem._each_group.values()
    owners = [group for group in groups for _ in group.observe]
    for (series, mean), group in zip(every, owners, strict=True):
        sentences += _typical_miss(series.label, series.observed, mean)
        times, top = series.output.times, mean.argmax()
        if mean[top] > max(mean[times.argmin()], mean[times.argmax()]):
            when = moment(group, times[top])
            sentences.append(
                f"Among the times with data, the curve of {series.label} is highest {when}, at "
                f"{_round(mean[top])}."
            )
        if series.output.flows:
            totals = _round(mean.sum()), _round(series.observed.sum())
            sentences.append(f"It adds up to {totals[0]}, and the data to {totals[1]}.")
    return sentences


def _typical_miss(subject: str, observed: Floats, mean: Floats) -> list[str]:
    positive = observed > 0
    if not positive.any():
        return []
    share = np.median(np.abs(mean[positive] / observed[positive] - 1))
    return [f"The curve misses the positive values of {subject} by a median of {share:.0%}."]


def _on_growth(results: Results) -> list[str]:
    """What the last Rt within the data says: of the whole, or of each of a few groups."""
    from fitpop.inference import RT

    rt = next(
        (one for one in results.get("over_time", ()) if one.name == RT and one.converged), None
    )
    if rt is None or len(rt._groups) > _MOST_SERIES:
        return []
    each = rt._each_group.items()
    return [sentence for label, one in each for sentence in _last_rt(one, label)]


def _last_rt(rt: "OverTime", group: str) -> list[str]:
    from fitpop.inference import last_observed

    curve = rt._curve[rt._curve["time"] <= last_observed(rt.problem)].dropna()
    if curve.empty:
        return []
    time, estimate, low, high = curve.to_numpy()[-1]
    reading = "The band holds 1, so the data leave open whether the outbreak grows."
    if low > 1:
        reading = "While Rt stays above 1, the outbreak grows."
    elif high < 1:
        reading = "While Rt stays below 1, the outbreak shrinks."
    band = f"{percent(rt.level)} band {number(low, 3)} to {number(high, 3)}"
    return [
        f"{f'In {group}, ' * bool(group)}Rt, the number of others that one case infects, is "
        f"{number(estimate, 3)} {moment(rt.problem, time)} ({band}). {reading}"
    ]


def _on_r0(fit: Fit) -> list[str]:
    if not np.isfinite(r0 := fit.derived.get("R0", np.nan)):
        return []
    return [
        f"R0 is {number(r0, 3)}: in this set-up, one case infects that many if nobody is immune."
    ]


def _round(value: float) -> str:
    return f"{value:,.0f}" if 100 <= abs(value) < 1e12 else number(value, 3)
