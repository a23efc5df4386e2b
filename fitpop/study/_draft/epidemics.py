"""Set-ups for an outbreak: one wave of SIR, or transmission that changes."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fitpop._core.arrays import Floats
from fitpop._core.errors import shorten
from fitpop.study._draft.counts import CUMULATIVE, CURRENT, Counts
from fitpop.study._draft.set_up import SetUp, each, early_growth, free, rounded, shared

# The days that an infection lasts, where the user gives no figure.
_INFECTIOUS_DAYS = 7
_REMARKS = {
    "beta": "The rate of transmission.",
    "gamma": "One over the infectious period.",
    "N": "The susceptible pool: those who could fall ill and be counted.",
    "I0": "The number infectious at the start.",
    "k": "The smaller, the more the counts scatter.",
}
_ESTIMATED_POOL = (
    "N is estimated: it is the pool of susceptible people who would be counted if ill. Fix it "
    "only if that pool is known, as in a school or a ship. A city's population is not it."
)
_GROWING = (
    "The counts show no slowing yet, so N is fixed far above them. The fit gives the growth "
    "rate, and says nothing of the peak or the final size."
)
_CHANGING = (
    "N is fixed far above the counts, so beta takes up every cause of change: behaviour, season, "
    "immunity and testing. Rt follows reported cases, and lags infections by their delay."
)


class _EpidemicCurve(NamedTuple):
    """One group's counts, per unit of time unless they are prevalence."""

    times: Floats
    level: Floats
    total: float
    growth: float
    initial_infected: float

    @property
    def still_grows(self) -> bool:
        level = self.level
        return bool(level[-2:].mean() > level.max() / 2 or level.argmax() >= 0.75 * len(level))


class Outbreak:
    """Counts by group, with what they mean. Later variants fix what they may not determine."""

    def __init__(
        self, groups: Mapping[str, Counts], unit: str, meaning: str, period: float | None
    ) -> None:
        self.groups, self.meaning, self.period = groups, meaning, period
        gaps = np.concatenate([np.diff(np.unique(one.times)) for one in groups.values()])
        # A daily report may come an hour early or late.
        in_days = unit == "day" and np.abs(gaps - gaps.round()).max() < 0.1 and gaps.min() > 0.5
        self.gap = float(np.median(gaps.round() if in_days else gaps))
        self.duration = period or {"day": _INFECTIOUS_DAYS, "week": 1}.get(unit, rounded(self.gap))
        self.observe = self._observe(in_days)
        self.curves = {label: self._epidemic_curve(one) for label, one in groups.items()}
        self.rows = max(len(one.times) for one in self.curves.values())
        self.total = max(one.total for one in self.curves.values())
        self.are_counts = all(one.whole for one in groups.values()) and (
            meaning != CURRENT or all(one.values.min() >= 0 for one in groups.values())
        )
        has_each_day = all(len(set(one.times.round() % 7)) == 7 for one in self.curves.values())
        self.is_daily = unit == "day" and self.gap == 1 and meaning != CURRENT and has_each_day
        span = f"{self.duration:g} {unit or 'time unit'}{'s' * (self.duration != 1)}"
        given = f"fixed at {span}" if period else f"a guess, {span}. Set gamma from the known one"
        self._assumed = (
            f"The infectious period is {given}: {{}} depend on it. The growth rate hardly does."
        )

    def _observe(self, in_days: bool) -> dict[str, Any]:
        text = next(iter(self.groups.values())).text
        observe: dict[str, Any] = {"data": text, "model": "incidence(infection)"}
        if " + " in text:
            observe["label"] = "total"
        if self.meaning == CURRENT:
            return observe | {"model": "I"}
        if self.meaning == CUMULATIVE:
            return observe | {"cumulative": True}
        gaps = np.concatenate([np.diff(one.reports) for one in self.groups.values()])
        spans = (gaps.round() if in_days else gaps) / self.gap
        # Whole windows that are absent, now and then, are missing reports and not longer ones.
        regular = np.isclose(spans, 1).mean() > 0.8 and np.allclose(spans, spans.round())
        return observe | {"window": rounded(self.gap, 12) if regular else "previous"}

    def _epidemic_curve(self, counts: Counts) -> _EpidemicCurve:
        times, values, gap = counts.times, counts.values.clip(min=0), self.gap
        if self.meaning == CURRENT:
            growth, first = early_growth(times, values)
            return _EpidemicCurve(times, values, values.sum() * gap / self.duration, growth, first)
        windows: Any = gap
        if self.meaning == CUMULATIVE:
            windows = np.maximum(np.diff(times), 1e-9 * gap)
            times, values = times[1:], np.diff(values).clip(min=0)
        elif self.observe["window"] == "previous":
            reports = np.concatenate([[counts.reports[0] - gap], counts.reports])
            windows = times - reports[np.searchsorted(counts.reports, times)]
        growth, first = early_growth(times, values / windows)
        infected = first / (1 / self.duration + growth)
        return _EpidemicCurve(times, values / windows, values.sum(), growth, infected)

    def one_wave(self, shares_beta: bool) -> Iterator[SetUp]:
        curves, duration = self.curves.items(), self.duration
        betas = {label: 1 / duration + one.growth for label, one in curves}
        pools = {
            label: max(
                one.total * max(1.2, 1 / (2 * one.growth * duration)), 10 * one.initial_infected
            )
            for label, one in curves
        }
        if self.meaning == CURRENT:
            pools = {label: max(pools[label], 2 * one.level.max()) for label, one in curves}
        rates = ({"beta": shared(betas)} if shares_beta else each("beta", betas)) | self._gamma
        infected = each("I0", {label: one.initial_infected for label, one in curves})
        params, assumed = (
            rates | each("N", pools) | infected,
            self._assumed.format("beta, N and R0"),
        )
        variants = [(params, [assumed, _ESTIMATED_POOL])]
        if all(one.still_grows for _, one in curves):
            variants.append((rates | self._huge_pool | infected, [assumed, _GROWING]))
        elif self.meaning == CURRENT and self.period is None:
            # Only their fall shows how long the ill stay so.
            variants.insert(0, (params | {"gamma": free(1 / duration)}, [_ESTIMATED_POOL]))
        whose = "" if "" in self.groups else f" with {'one' if shares_beta else 'its own'} beta"
        name = f"one wave{whose and ' in each group'}{whose}"
        for chosen, notes in variants:
            yield from self._with_noises(name, chosen, notes, "in a closed population")

    def changing(self) -> Iterator[SetUp]:
        beta: dict[str, Any] = {"name": "smooth", "start": rounded(1 / self.duration)}
        beta |= {} if "" in self.groups else {"each": True}
        scale = 1 if self.meaning == CURRENT else self.duration
        firsts = {n: max(scale * one.level[:7].mean(), 0.1) for n, one in self.curves.items()}
        params = {"beta": beta} | self._gamma | self._huge_pool | each("I0", firsts)
        notes = [self._assumed.format("beta and Rt"), _CHANGING]
        steps = [rounded(min(self.gap, self.duration) / parts) for parts in (2, 5)]
        brief = {"compare": {"optimizers": ["l-bfgs-b", "lmfit"]}, "steps": {"steps": steps}}
        for one in self._with_noises("changing transmission", params, notes, "as a smooth curve"):
            yield replace(one, tables=one.tables | brief)

    def with_each_noise(self, wave: SetUp) -> Iterator[SetUp]:
        """The same wave, with each noise."""
        params = {name: one for name, one in wave.tables["params"].items() if name != "k"}
        return self._with_noises(wave.name, params, wave.notes, "in a closed population")

    @property
    def _gamma(self) -> dict[str, Any]:
        return {"gamma": f"1 / {self.duration:g}"}

    @property
    def _huge_pool(self) -> dict[str, Any]:
        most = max(one.values.max() for one in self.groups.values())
        return {"N": rounded(1e4 * max(self.total, most), 1)}

    def _with_noises(
        self, name: str, params: dict[str, Any], notes: list[str], how: str
    ) -> Iterator[SetUp]:
        for noise, spread, sentence in self._noises():
            yield SetUp(
                name,
                {
                    "model": {"name": "sir"},
                    "params": params | spread,
                    "initial": {"S": "N - I0", "I": "I0", "R": 0},
                    "derived": {"growth_rate": "beta - gamma"},
                    "observe": [self.observe | noise],
                },
                [_reading(self.observe), f"The model is SIR: {name}, {how}.", sentence],
                notes,
                _REMARKS,
            )

    def _noises(self) -> list[tuple[dict[str, Any], dict[str, Any], str]]:
        if self.are_counts:
            wide = "The noise is negative binomial, which lets counts scatter more than Poisson's."
            return [
                ({"noise": {"name": "negative-binomial", "k": "k"}}, {"k": free(5)}, wide),
                ({"noise": "poisson"}, {}, "The noise is Poisson: the counts scatter no more."),
            ]
        if all((one.level > 0).all() for one in self.curves.values()):
            noise = {"noise": {"name": "log-normal", "sigma": "sigma"}}
            sentence = "The values are not whole counts, so the noise is log-normal."
            return [(noise, {"sigma": free(0.3)}, sentence)]
        return [({}, {}, "The values are neither counts nor all positive: least squares.")]


def with_weekdays(set_up: SetUp) -> SetUp:
    (observe,) = set_up.tables["observe"]
    return replace(
        set_up,
        name=f"{set_up.name}, with weekday factors",
        tables=set_up.tables | {"observe": [observe | {"weekday": True}]},
        guesses=[*set_up.guesses, "Each day of the week has a factor on its reports."],
    )


def with_process_noise(set_up: SetUp) -> SetUp:
    return replace(
        set_up,
        name=f"{set_up.name}, with chance in the process",
        tables=set_up.tables | {"solver": {"name": "linear-noise"}},
        guesses=[*set_up.guesses, "The outbreak is small, so chance steers its course too."],
    )


def _reading(observe: dict[str, Any]) -> str:
    what = shorten(observe["data"], 200)
    if observe["model"] == "I":
        return f"{what} is the number ill at each time."
    if "cumulative" in observe:
        return f"{what} is a running total of cases. Its rises are scored, but not its first value."
    if observe["window"] == "previous":
        return f"{what} is the new cases since the row before. The first row only marks the start."
    return f"{what} is the new cases in the window of {observe['window']:g} that ends at each time."
