"""Fitting the set-ups that the data call for, and choosing among them."""

import contextlib
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fitpop._core.errors import SolverError
from fitpop.fitting import Fit, fitted_means
from fitpop.study._draft.set_up import SetUp, with_starts

# A difference in AIC that leaves the worse set-up no support (Burnham and Anderson 2002).
AIC_MARGIN = 10.0
# One wave is enough if its lasting misses, as a share of the variance, are no more than this.
_MOST_MISSED = 0.1


class Trial(NamedTuple):
    set_up: SetUp
    fit: Fit

    @property
    def aic(self) -> float:
        return self.fit.aic if self.fit.converged else math.inf

    @property
    def is_well_determined(self) -> bool:
        """Whether it describes the data from inside the bounds, and they set every parameter."""
        fit, hidden = self.fit, self.fit.problem._objective.layout.hidden
        if not fit.describes_data or fit.at_bounds:
            return False
        # An initial value may well be known only to a factor of two or three.
        return all(
            fit.stderr[name] < (3 if name.partition("[")[0].endswith("0") else 1) * value
            for name, value in fit.params.items()
            if name not in hidden
        )

    @property
    def follows_data(self) -> bool:
        """Whether each curve's lasting misses are small, and its total is near the data's."""
        objective = self.fit._objective
        for series, mean in zip(
            objective.series, fitted_means(objective, self.fit._x), strict=True
        ):
            # In roots, so that the highest counts alone do not decide.
            seen, fitted = (np.sqrt(one.clip(min=0)) for one in (series.observed, mean))
            misses = seen - fitted
            lasting = misses[1:] @ misses[:-1] / len(misses)
            is_near = abs(mean.sum() / series.observed.sum() - 1) <= _MOST_MISSED
            if not (is_near and lasting <= _MOST_MISSED * np.var(seen)):
                return False
        return self.fit.converged


@dataclass
class Trials:
    """`fit_of` takes a set-up, and whether to search from several starts."""

    fit_of: Callable[[SetUp, bool], Fit]
    tried: list[Trial] = field(default_factory=list)
    failure: str = ""

    def best_of(self, variants: Iterable[SetUp], *, has_good_start: bool = False) -> Trial | None:
        """The first variant of one set-up that is well determined, or else the best."""
        found: list[Trial] = []
        for set_up in variants:
            try:
                found.append(last := Trial(set_up, self.fit_of(set_up, not has_good_start)))
            except SolverError as error:
                self.failure = error.message
                continue
            if last.is_well_determined and last.aic <= min(one.aic for one in found) + AIC_MARGIN:
                found = [last]
                break
        if not found:
            return None
        self.tried.append(best := min(found, key=lambda one: (one.aic, one.fit.objective)))
        return best

    def as_written(self, best: Trial) -> Trial:
        """With the roundest starts that lead back to the same fit, and the fit that they give."""
        if best.fit.smoothness:  # A study has no place for a curve's coefficients.
            return best
        with contextlib.suppress(SolverError):
            rounded = with_starts(best.set_up, best.fit.params, 3)
            fit = self.fit_of(rounded, False)
            if fit.log_likelihood > best.fit.log_likelihood - 0.005:
                return Trial(rounded, fit)
        exact = with_starts(best.set_up, best.fit.params, 17)
        return Trial(exact, self.fit_of(exact, False))


def better(old: Trial | None, new: Trial | None, margin: float = AIC_MARGIN) -> Trial | None:
    """`old`, the simpler, unless `new` alone describes the data or is better by `margin` in AIC."""
    if old is None or new is None:
        return old or new
    is_needed = new.fit.describes_data and not old.fit.describes_data
    return new if new.aic < old.aic - (0 if is_needed else margin) else old
