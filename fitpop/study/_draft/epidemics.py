"""Set-ups for an outbreak: one wave, or transmission that changes."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fitpop._core.arrays import Floats
from fitpop._core.errors import SettingError, positive_number, shorten
from fitpop.models import seir
from fitpop.study._draft.answers import Answers
from fitpop.study._draft.counts import CUMULATIVE, CURRENT, MEANINGS, SIGNAL, Counts
from fitpop.study._draft.set_up import SetUp, each, early_growth, free, rounded, shared
from fitpop.study._draft.shapes import is_whole
from fitpop.study._draft.windows import usual_gap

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
_IN_UNITS = "I, I0 and N are in the unit of the measurement, and are not numbers of people."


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
        self, groups: Mapping[str, Counts], unit: str, meaning: str, calendar: dict[str, Any],
        answers: Answers,
    ) -> None:  # fmt: skip
        self.groups, self.meaning, self.period = groups, meaning, answers.infectious_period
        self.is_level = meaning in (CURRENT, SIGNAL)
        self.gap = usual_gap(groups.values(), unit)[0]
        self.duration = {"day": _INFECTIOUS_DAYS, "week": 1}.get(unit, rounded(self.gap))
        if self.period is not None:
            self.duration = positive_number("--infectious-period", self.period)
        span = f"{self.duration:g} {unit or 'time unit'}{'s' * (self.duration != 1)}"
        guess = f"a guess, {span}. Set gamma from the known one"
        given = f"fixed at {span}" if self.period else guess
        self._assumed = (
            f"The infectious period is {given}: {{}} depend on it. The growth rate hardly does."
        )
        self._gamma = {"gamma": f"1 / {self.duration:g}"}
        self._model: dict[str, Any] = {
            "model": {"name": "sir"},
            "initial": {"S": "N - I0", "I": "I0", "R": 0},
            "derived": {"growth_rate": "beta - gamma"},
        }
        # The mean and the squared coefficient of variation of the generation interval.
        self._interval = self.duration, 1.0
        if answers.generation_interval:
            self._use_interval(*answers.generation_interval)
        text = next(iter(groups.values())).text
        self.observe = {"data": text, "model": "I" if self.is_level else "incidence(infection)"}
        self.observe |= ({"label": "total"} if " + " in text else {}) | calendar
        self.curves = {label: self._epidemic_curve(one) for label, one in groups.items()}
        self.rows = max(len(one.times) for one in self.curves.values())
        self.total = max(one.total for one in self.curves.values())
        self._values = np.concatenate([one.values for one in groups.values()])
        self.are_counts = is_whole(self._values) and meaning != SIGNAL
        self.are_counts &= meaning != CURRENT or self._values.min() >= 0
        self.is_daily = unit == "day" and self.gap == 1 and not self.is_level

    def _use_interval(self, mean: float, sd: float) -> None:
        if self.period is not None or self.meaning == CURRENT:
            raise SettingError(
                "--generation-interval sets how long an infection lasts, so it goes neither with "
                "--infectious-period nor with counts of the number ill. Leave it out, or those."
            )
        model = seir((mean, sd))
        self.duration, self._interval = 1 / model.defaults["gamma"], (mean, (sd / mean) ** 2)
        # Each stage starts with its share at Rt = 1, so that the first days do not ring.
        initial: dict[str, Any] = {"S": "N - I0 - I0 * gamma / sigma", "R": 0}
        for state, size in (("E", "I0 * gamma / sigma"), ("I", "I0")):
            stages = [name for name in model.states if name.startswith(state)]
            initial |= dict.fromkeys(stages, f"{size} / {len(stages)}")
        table = {"name": "seir", "generation_interval": [mean, sd]}
        self._model, self._gamma = {"model": table, "initial": initial}, {}
        self._assumed = (
            f"The generation interval has the mean {mean:g} and the sd {sd:g}: {{}} depend on it. "
            "It alone sets sigma, gamma and the stages, which are not the course of the illness."
        )

    def _epidemic_curve(self, counts: Counts) -> _EpidemicCurve:
        times, values, gap = counts.times, counts.values.clip(min=0), self.gap
        if self.is_level:
            growth, first = early_growth(times, values)
            return _EpidemicCurve(times, values, values.sum() * gap / self.duration, growth, first)
        windows: Any = gap
        if self.meaning == CUMULATIVE:
            windows = np.maximum(np.diff(times), 1e-9 * gap)
            times, values = times[1:], np.diff(values).clip(min=0)
        elif self.observe["window"] == "previous":
            reports = np.concatenate([[counts.reports[0] - gap], counts.reports])
            windows = times - reports[np.searchsorted(counts.reports, times)]
        elif self.observe["window"] == "last value":
            windows = np.diff(times, prepend=times[0] - gap).clip(min=gap)
        growth, first = early_growth(times, values / windows)
        infected = first / (1 / self.duration + growth)
        return _EpidemicCurve(times, values / windows, values.sum(), growth, infected)

    def one_wave(self, shares_beta: bool) -> Iterator[SetUp]:
        curves, duration = self.curves.items(), self.duration
        mean, spread = self._interval
        betas = {n: (1 + c.growth * mean * spread) ** (1 / spread) / duration for n, c in curves}
        pools = {
            label: max(one.total * max(1.2, 1 / (2 * one.growth * mean)), 10 * one.initial_infected)
            for label, one in curves
        }
        if self.is_level:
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
        scale, least = 1 if self.is_level else self.duration, min(self._values.max() / 10, 0.1)
        firsts = {n: max(scale * one.level[:7].mean(), least) for n, one in self.curves.items()}
        params = {"beta": beta} | self._gamma | self._huge_pool | each("I0", firsts)
        notes = [self._assumed.format("beta and Rt"), _CHANGING]
        return self._with_noises("changing transmission", params, notes, "as a smooth curve")

    def with_each_noise(self, wave: SetUp) -> Iterator[SetUp]:
        """The same wave, with each noise."""
        params = {name: one for name, one in wave.tables["params"].items() if name != "k"}
        return self._with_noises(wave.name, params, wave.notes, "in a closed population")

    @property
    def _huge_pool(self) -> dict[str, Any]:
        return {"N": rounded(1e4 * max(self.total, self._values.max()), 1)}

    def _with_noises(
        self, name: str, params: dict[str, Any], notes: list[str], how: str
    ) -> Iterator[SetUp]:
        model = f"The model is {self._model['model']['name'].upper()}: {name}, {how}."
        for noise, spread, sentence in self._noises():
            yield SetUp(
                name,
                self._model | {"params": params | spread, "observe": [self.observe | noise]},
                [_reading(self.observe, self.meaning), model, sentence],
                notes + [_IN_UNITS] * (self.meaning == SIGNAL),
                _REMARKS,
            )

    def _noises(self) -> list[tuple[dict[str, Any], dict[str, Any], str]]:
        if self.are_counts:
            wide = "The noise is negative binomial, which lets counts scatter more than Poisson's."
            return [
                ({"noise": {"name": "negative-binomial", "k": "k"}}, {"k": free(5)}, wide),
                ({"noise": "poisson"}, {}, "The noise is Poisson: the counts scatter no more."),
            ]
        # In the model seir, sigma is a rate.
        name = "scatter" if not self._gamma else "sigma"
        noise: dict[str, Any] = {"noise": {"name": "log-normal", "sigma": name}}
        sentence = "The values are not whole counts, so the noise is log-normal."
        if all((one.level > 0).all() for one in self.curves.values()):
            return [(noise, {name: free(0.3)}, sentence)]
        if self.meaning == SIGNAL and self._values.min() == 0:
            noise["below"] = limit = float(self._values[self._values > 0].min())
            return [(noise, {name: free(0.3)}, f"{sentence} A zero means at most {limit:g}.")]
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


def _reading(observe: dict[str, Any], meaning: str) -> str:
    what, window = shorten(observe["data"], 200), observe.get("window")
    side = "starts" if "dated" in observe else "ends"
    if meaning == CUMULATIVE:
        yearly = " in each year" * ("resets" in observe)
        scored = f"Its rise is scored, in the period that {side} at each time."
        return f"{what} is a running total of cases{yearly}. {scored}"
    if window is None:
        return f"{what} is {MEANINGS[meaning]}."
    periods = {"month": "month", "previous": "gap between rows", "last value": "gap between values"}
    period = periods.get(window) or f"window of {window:g}"
    return f"{what} is the new cases in the {period} that {side} at each time."
