"""The optimisers side by side on one problem."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from fitpop._core import limits
from fitpop._core.display import Displayed, Summary, labelled_frame, number
from fitpop._core.doubts import Doubt, warn
from fitpop._core.errors import SettingError
from fitpop._core.progress import track
from fitpop.fitting._fit import quiet_fit
from fitpop.fitting._needs import require_for
from fitpop.fitting._optimizers import OPTIMIZERS, optimizer_name
from fitpop.fitting._result import Fit
from fitpop.problem import Problem, shown_parameters


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Displayed):
    """A fit by each optimiser, from the same start. `fits["cobyla"].path` is the way it took."""

    problem: Problem
    fits: Mapping[str, Fit]
    precondition: bool

    @property
    def table(self) -> pd.DataFrame:
        """A row for each optimiser: estimates, objective, evaluations, seconds and verdict."""
        fits = self.fits.values()
        own = {
            "optimizer": list(self.fits),
            "objective": [fit.objective for fit in fits],
            "evaluations": [fit.evaluations for fit in fits],
            "seconds": [fit.seconds for fit in fits],
            "converged": [fit.converged for fit in fits],
            "verdict": [str(fit.verdict) for fit in fits],
        }
        names = shown_parameters(self.problem)
        estimates = {name: [fit.params[name] for fit in fits] for name in names}
        return labelled_frame(own, estimates, at=1)

    @property
    def paths(self) -> dict[str, pd.DataFrame]:
        """Each optimiser's improvements, in order."""
        return {name: fit.path for name, fit in self.fits.items()}

    @property
    def best(self) -> Fit:
        """The fit with the lowest objective."""
        return min(self.fits.values(), key=lambda fit: fit.objective)

    @property
    def warnings(self) -> tuple[Doubt, ...]:
        """Which optimisers fell short, then the doubts about the best fit."""
        best = self.best
        margin = self.problem._objective.leeway(best.objective)
        short = [
            Doubt(
                "optimizer",
                f"{name} ended at {number(fit.objective, 8)} ({fit.verdict.status}), above the "
                f"{number(best.objective, 8)} of {best.optimizer}.",
                "Do not use its estimates.",
                name,
            )
            for name, fit in self.fits.items()
            if fit.objective > best.objective + margin
        ]
        return (*best._lack_of_fit, *short, *best.warnings)

    @property
    def conclusions(self) -> tuple[str, ...]:
        """What the comparison shows."""
        best, count = self.best, len(self.fits)
        margin = self.problem._objective.leeway(best.objective)
        good = [
            f for f in self.fits.values() if f.converged and f.objective <= best.objective + margin
        ]
        if not good:
            return ("No optimiser converged at the lowest value that was seen.",)
        who = f"{'All' if 1 < len(good) == count else f'{len(good)} of'} {count} optimisers"
        cheapest = min(good, key=lambda fit: fit.evaluations)
        return (
            f"{who} reached the minimum of {number(best.objective, 8)}. {cheapest.optimizer} "
            f"needed the fewest evaluations, {cheapest.evaluations:,}.",
        )

    @property
    def _conclusions(self) -> tuple[str, ...]:
        return (
            self.conclusions
            if self.precondition
            else ("The libraries ran unaided.", *self.conclusions)
        )

    @property
    def _basis(self) -> Fit:
        return self.best

    @property
    def _failure(self) -> str:
        return "" if any(one.converged for one in self.fits.values()) else "No optimiser converged."

    def _summary(self) -> Summary:
        table = self.table.drop(columns="converged")
        digits = dict.fromkeys(table.select_dtypes("float"), 6) | {"objective": 8, "seconds": 2}
        for column, count in digits.items():
            table[column] = [number(value, count) for value in table[column]]
        heading = (
            f"{self.problem.title or self.problem.model.name}: optimisers compared"
            f"{'' if self.precondition else ', unaided'}"
        )
        return Summary(self.best._caveat + heading, (table,), self.conclusions + self.warnings)


def compare_optimizers(
    problem: Problem,
    optimizers: Sequence[str] = tuple(OPTIMIZERS),
    *,
    precondition: bool = True,
    max_evaluations: int | None = None,
) -> Comparison:
    """Fit the problem with each optimiser, from its start. The options are those of `fit`."""
    require_for("compare", problem)
    if isinstance(optimizers, str) or not optimizers:
        raise SettingError(f"optimizers must be a list of some of {', '.join(OPTIMIZERS)}.")
    names = list(dict.fromkeys(map(optimizer_name, limits.listed("optimizers", optimizers))))
    fits = {}
    for name in track("Optimisers", names, len(names)):
        # A first, short fit pays for imports and compiling, which are not the optimiser's time.
        quiet_fit(problem, name, max_evaluations=3)
        fits[name] = quiet_fit(
            problem, name, max_evaluations=max_evaluations, precondition=precondition
        )
    comparison = Comparison(problem, fits, precondition)
    warn(comparison.warnings)
    return comparison
