"""How much of an estimate is the solver's step, and not the data."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fitpop._core import limits
from fitpop._core.advice import advise
from fitpop._core.arrays import Floats
from fitpop._core.display import Displayed, Summary, labelled_frame, number
from fitpop._core.doubts import Doubt, warn
from fitpop._core.errors import SettingError, SolverError, positive_number, shorten
from fitpop._core.progress import track
from fitpop.fitting._fit import quiet_fit
from fitpop.fitting._needs import require_for
from fitpop.fitting._result import Fit
from fitpop.problem import Problem, shown_parameters
from fitpop.solvers import RK4, FixedStep, Mickens, Ode, divide_gaps

# A step is short enough when it moves no estimate by more than this many standard errors.
_HARMLESS_SHIFT = 0.5
# Errors of the curve below this share of its height are the reference's own.
_RESOLVED = 1e-9
_REFERENCE = Ode(rtol=1e-11)


@dataclass(frozen=True)
class Trial:
    """One step. `size` is the longest step really taken, which the gaps may shorten.

    `steps` is how many it takes to pass all the observations.
    """

    step: float
    size: float
    steps: int
    objective_at_fixed: float = math.nan
    curve_error: float = math.nan
    fit: Fit | None = None
    shift: float = math.nan
    failure: str = ""

    @classmethod
    def run(
        cls,
        problem: Problem,
        optimizer: str,
        at: Mapping[str, float] | None,
        exact: Floats,
        ode: Fit,
    ) -> "Trial":
        assert isinstance(problem.solver, FixedStep)
        step = problem.solver.step
        grids = [grid for grid in problem._objective.grids if len(grid) > 1]
        size = max(divide_gaps(grid, step)[1].max() for grid in grids)
        trial = cls(step, float(size), _steps_taken(problem, step))
        try:
            error = np.abs(problem.predict(at)["predicted"] - exact).max() / np.abs(exact).max()
            trial = cls(step, trial.size, trial.steps, problem.objective(at), error)
            fit = quiet_fit(problem, optimizer)
        except SolverError as failure:
            return dataclasses.replace(trial, failure=failure.message)
        shifts = [
            abs(fit.params[name] - value) / max(ode.stderr[name], 1e-6 * abs(value), 1e-300)
            for name, value in ode.params.items()
            if math.isfinite(ode.stderr.get(name, math.nan))
        ]
        shift = max(shifts, default=math.nan) if fit.converged else math.nan
        return dataclasses.replace(trial, fit=fit, shift=shift)


def _steps_taken(problem: Problem, step: float) -> int:
    return sum(int(divide_gaps(grid, step)[0].sum()) for grid in problem._objective.grids)


def _by_size(trials: list[Trial]) -> list[Trial]:
    """One trial for each step that was really taken, shortest first."""
    return list({t.size: t for t in sorted(trials, key=lambda t: t.size)}.values())


def _observed_orders(trials: list[Trial]) -> dict[float, float]:
    """By size, shortest first, the slope of log error against log step."""
    return {
        short.size: math.log(long.curve_error / short.curve_error)
        / math.log(long.size / short.size)
        for short, long in itertools.pairwise(trials)
        if short.curve_error > _RESOLVED and long.curve_error > _RESOLVED
    }


def _extrapolate(trials: list[Trial], order: int) -> dict[str, float]:
    fits = [trial.fit for trial in trials if trial.fit]
    if len(fits) < 2:
        return {}
    excess = (trials[1].size / trials[0].size) ** order - 1
    return {
        name: value + (value - fits[1].params[name]) / excess
        for name, value in fits[0].params.items()
    }


def _recommend(trials: list[Trial], order: int) -> float | None:
    """The longest round step up to which the shift stays harmless."""
    good = 0
    while good < len(trials) and trials[good].shift <= _HARMLESS_SHIFT:
        good += 1
    if good:
        return trials[good - 1].step
    shortest = trials[0]
    if math.isnan(shortest.shift) or (shortest.fit and shortest.fit.at_bounds):
        return None
    limit = shortest.size * (_HARMLESS_SHIFT / shortest.shift) ** (1 / order)
    decade = math.floor(math.log10(limit))
    return max(step for m in (1, 2, 5) if (step := float(f"{m}e{decade}")) <= limit * (1 + 1e-9))


@dataclass(frozen=True, eq=False, repr=False)
class StepStudy(Displayed):
    """A problem refitted at each step, beside its fit by `Ode`.

    Attributes:
        table: A row for each step, in the order given. `objective` and the parameters are the
            refit's, and `shift` is its largest distance from the ODE fit, in standard errors.
            `objective_at_fixed` and `curve_error` (the largest error of a prediction, as a share
            of the largest) are at fixed parameters, and `order` is how fast that error falls
            from the next longer step.
        fits: The refit at each step, or None where the model failed.
        ode: The fit with no step.
        order: The observed order between the two shortest steps that show one.
        extrapolated: The estimates at a step of zero, by Richardson's extrapolation from the two
            shortest steps that converged inside the bounds. Empty if there are not two.
        recommended: A step that moves no estimate by half a standard error, if one can be named.
        costs: For Mickens, a row for each `order` and `step`, with the `evaluations` of the rates
            that one run takes, and its `curve_error` and `shift`. Empty for other schemes.
    """

    problem: Problem
    table: pd.DataFrame
    fits: tuple[Fit | None, ...]
    ode: Fit
    order: float | None
    extrapolated: Mapping[str, float]
    recommended: float | None
    costs: pd.DataFrame
    conclusions: tuple[str, ...]
    warnings: tuple[Doubt, ...]

    @property
    def _conclusions(self) -> tuple[str, ...]:
        return self.conclusions

    @property
    def _basis(self) -> Fit:
        return self.ode

    @property
    def _failure(self) -> str:
        failure = "The fit by ODE, which judges the steps, did not converge."
        return "" if self.ode.converged else failure

    def _summary(self) -> Summary:
        names = shown_parameters(self.problem)
        rows = []
        for fit, row in zip(self.fits, self.table.to_dict("records"), strict=True):
            estimates = [number(fit.params[name]) if fit else "-" for name in names]
            objectives = [number(row[key], 7) for key in ("objective_at_fixed", "objective")]
            measures = [number(row[key], 3) for key in ("order", "shift")]
            note = f"{row['at_bounds']} on a bound" if row["at_bounds"] else ""
            status = note if row["converged"] else row["verdict"]
            rows.append([number(row["step"]), *objectives, *estimates, *measures, status])
        if self.extrapolated:
            estimates = [number(self.extrapolated[name]) for name in names]
            rows.append(["0", "", "", *estimates, "", "", "extrapolated"])
        estimates = [number(self.ode.params[name]) for name in names]
        status = "" if self.ode.converged else self.ode.verdict.status
        rows.append(["ODE", "", number(self.ode.objective, 7), *estimates, "", "", status])
        columns = ["step", "objective, fixed", "objective, refit", *names]
        heading = f"{self.problem.title or self.problem.model.name}: the effect of the step"
        table = pd.DataFrame(rows, columns=[*columns, "order", "shift (SE)", ""])
        tables = (table,) if self.costs.empty else (table, self._shown_costs())
        return Summary(self.ode._caveat + heading, tables, self.conclusions + self.warnings)

    def _shown_costs(self) -> pd.DataFrame:
        rows = [
            [f"Mickens, order {order}", number(step), f"{cost:,}", *(number(x, 3) for x in errors)]
            for order, step, cost, *errors in self.costs.itertuples(index=False)
        ]
        columns = ["scheme", "step", "evaluations a run", "curve error", "shift (SE)"]
        return pd.DataFrame(rows, columns=columns)


def step_study(
    problem: Problem,
    steps: Iterable[float] | None = None,
    *,
    at: Mapping[str, float] | None = None,
    optimizer: str = "l-bfgs-b",
) -> StepStudy:
    """Refit the problem at each step, and by `Ode`.

    The scheme is the problem's, if that is Mickens, Euler or RK4. Otherwise it is Mickens for flows
    and RK4 for equations, so no fit of the study allows for chance.
    Mickens is tried at its other order too, to set the error of each against its cost.

    Args:
        problem: What to fit.
        steps: By default, from the gap between observations down to a tenth of the problem's step.
        at: The fixed parameters at which objectives are compared. By default, the start.
        optimizer: As in `fit`.
    """
    require_for("steps", problem)
    grid = max(problem._objective.grids, key=len)
    if len(grid) < 2:
        raise SettingError("Every observation is at t0, so no step is ever taken.")
    scheme = _scheme(problem, grid)
    chosen = _default_steps(grid, scheme.step) if steps is None else _checked_steps(steps)
    schemes = [scheme]
    if isinstance(scheme, Mickens):
        schemes.append(Mickens(scheme.step, order=3 - scheme.order))
    variants = [replace(problem, solver=replace(one, step=h)) for one in schemes for h in chosen]
    exact = replace(problem, solver=_REFERENCE)
    ode = quiet_fit(problem if isinstance(problem.solver, Ode) else exact, optimizer)
    exact_curve = exact.predict(at)["predicted"].to_numpy()
    tried = [
        Trial.run(variant, optimizer, at, exact_curve, ode)
        for variant in track("Steps", variants, len(variants))
    ]
    trials, others = tried[: len(chosen)], tried[len(chosen) :]
    by_order = {scheme.order: trials, 3 - scheme.order: others} if others else {}
    distinct = _by_size(trials)
    orders = _observed_orders(distinct)
    sound = [t for t in distinct if t.fit and t.fit.converged and not t.fit.at_bounds]
    recommended = _recommend(distinct, scheme.order) if ode.converged else None
    extrapolated = _extrapolate(sound[:2], scheme.order)
    order = next(iter(orders.values()), None)
    study = StepStudy(
        problem=problem,
        table=_table(problem, trials, orders),
        fits=tuple(trial.fit for trial in trials),
        ode=ode,
        order=order,
        extrapolated=extrapolated,
        recommended=recommended,
        costs=_costs(by_order),
        conclusions=(
            *_conclusions(scheme, distinct, ode, order, extrapolated, recommended),
            *(_compare_orders(problem, by_order) if ode.converged else ()),
        ),
        warnings=tuple(_doubts(problem, trials, ode)),
    )
    warn(study.warnings)
    return study


def _scheme(problem: Problem, grid: Floats) -> FixedStep:
    if isinstance(problem.solver, FixedStep):
        return problem.solver
    gap = float(np.median(np.diff(grid)))
    return Mickens(gap / 100) if problem.model.flows else RK4(gap / 20)


def _default_steps(grid: Floats, step: float) -> list[float]:
    gap = float(np.median(np.diff(grid)))
    multiples = {float(f"{step * factor:.12g}") for factor in (20, 10, 5, 2.5, 2, 1, 0.1)}
    even = {h for h in multiples if (divide_gaps(grid, h)[1] == h).all()}
    shorter = {h for h in (even if len(even) > 2 else multiples) if h < gap / 2}
    return sorted({gap, gap / 2, gap / 20} if len(shorter) < 2 else {gap, gap / 2} | shorter)[::-1]


def _checked_steps(steps: Iterable[float]) -> list[float]:
    listed = limits.listed("steps", steps) if isinstance(steps, Iterable) else []
    if isinstance(steps, str) or not listed:
        raise SettingError(f"steps must be a list such as [1, 0.5, 0.1], not {shorten(steps)}.")
    return [positive_number("Each step", step) for step in listed]


def _table(problem: Problem, trials: list[Trial], orders: Mapping[float, float]) -> pd.DataFrame:
    fits = [trial.fit for trial in trials]
    own = {
        "step": [trial.step for trial in trials],
        "objective": [fit.objective if fit else math.nan for fit in fits],
        "at_bounds": [", ".join(fit.at_bounds) if fit else "" for fit in fits],
        "converged": [bool(fit and fit.converged) for fit in fits],
        "verdict": [str(fit.verdict) if fit else "failed" for fit in fits],
        "shift": [trial.shift for trial in trials],
        "objective_at_fixed": [trial.objective_at_fixed for trial in trials],
        "curve_error": [trial.curve_error for trial in trials],
        "order": [orders.get(trial.size, math.nan) for trial in trials],
    }
    names = shown_parameters(problem)
    estimates = {n: [fit.params[n] if fit else math.nan for fit in fits] for n in names}
    return labelled_frame(own, estimates, at=2)


def _costs(by_order: Mapping[int, list[Trial]]) -> pd.DataFrame:
    """A step of Mickens evaluates the rates as many times as its order."""
    rows = [
        (order, trial.step, order * trial.steps, trial.curve_error, trial.shift)
        for order in sorted(by_order)
        for trial in by_order[order]
    ]
    return pd.DataFrame(rows, columns=["order", "step", "evaluations", "curve_error", "shift"])


def _compare_orders(problem: Problem, by_order: Mapping[int, list[Trial]]) -> list[str]:
    return [
        f"At order {order}, a step of {step:g} keeps within half a standard error, for "
        f"{order * _steps_taken(problem, step):,} evaluations of the rates a run."
        for order in sorted(by_order)
        if (step := _recommend(_by_size(by_order[order]), order)) is not None
    ]


def _conclusions(
    scheme: FixedStep,
    trials: list[Trial],
    ode: Fit,
    order: float | None,
    extrapolated: Mapping[str, float],
    recommended: float | None,
) -> tuple[str, ...]:
    sentences = []
    if order is not None:
        is_second = isinstance(scheme, Mickens) and scheme.order == 2
        name = "this Mickens scheme" if is_second else type(scheme).__name__
        sentences.append(f"The observed order is {order:.2f}; {name} is of order {scheme.order}.")
    if names := [name for name in shown_parameters(ode.problem) if name in extrapolated]:
        pairs = (f"{n} {number(extrapolated[n])} (ODE {number(ode.params[n])})" for n in names)
        sentences.append(f"Extrapolated to a step of zero: {', '.join(pairs)}.")
    if bounded := [t.step for t in trials if t.fit and t.fit.at_bounds and not ode.at_bounds]:
        sentences.append(
            f"At {'steps' if bounded[1:] else 'step'} {', '.join(map(number, bounded))} the fit "
            "ends on a bound, which the ODE fit does not: the step, not the data, drives it there."
        )
    if flattering := [t for t in trials if t.fit and t.fit.objective < ode.objective]:
        lowest = min(flattering, key=lambda t: t.fit.objective if t.fit else math.inf)
        if lowest.shift > _HARMLESS_SHIFT:
            sentences.append(
                f"The objective is lowest at step {lowest.step:g}, but that is not a better fit: "
                "the scheme's error happens to lean towards the data. Do not choose a step by it."
            )
    if recommended is None:
        sentences.append(
            advise("No step can be recommended from these. Try shorter ones, or {ode}.")
        )
    else:
        sentences.append(
            f"Use a step of {recommended:g} or less, "
            + advise("or {ode}: it moves no estimate by more than half a standard error.")
        )
    return tuple(sentences)


def _doubts(problem: Problem, trials: list[Trial], ode: Fit) -> Iterator[Doubt]:
    if problem._objective.has_process_noise:
        yield Doubt(
            "step-study",
            f"These fits leave out the chance that {problem.solver} allows for, so they say "
            "nothing of that solver's estimates.",
        )
    yield from ode._lack_of_fit
    if not ode.converged:
        yield Doubt("step-study", f"The ODE fit is {ode.verdict.status}.", "Try another start.")
    for trial in trials:
        step = f"{trial.step:g}"
        if trial.failure:
            yield Doubt("step-study", f"Step {step} failed. " + trial.failure)
        elif trial.fit and not trial.fit.converged:
            yield Doubt("step-study", f"The fit at step {step} is {trial.fit.verdict.status}.")
        if trial.size != trial.step:
            yield Doubt(
                "step-study",
                f"The step {step} divides no gap between observations, so steps of at most "
                f"{trial.size:.4g} were taken.",
            )
