"""How a fit, a bootstrap or a posterior gives points: values of the parameters to run."""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fitpop._core.arrays import Floats, Ints
from fitpop._core.doubts import Doubt, Heir, inherited
from fitpop._core.errors import SettingError
from fitpop.fitting import Fit, require_for
from fitpop.inference._intervals.assumptions import freedom
from fitpop.inference._intervals.bootstrap import PARAMETRIC, Bootstrap, quiet_bootstrap
from fitpop.inference._mcmc.density import Density
from fitpop.inference._mcmc.posterior import Posterior
from fitpop.inference._mcmc.sample import sample

Source = Fit | Bootstrap | Posterior
BOOTSTRAP, POSTERIOR = "bootstrap", "posterior"
_MOST = 2_000


@dataclass(frozen=True, eq=False)
class Points:
    """`values` has a row for each draw, and a column for each estimate of `fit`.

    Attributes:
        whole: The fit of all groups, of which `fit` may be one group's share.
        squares: For least squares, the whole's sum of squares at each draw.
        doubts: Those of the source that a band inherits.
    """

    fit: Fit
    whole: Fit
    kind: str
    values: Floats
    converged: bool
    doubts: tuple[Doubt, ...]
    squares: Floats | None = None

    def at_most(self, rng: np.random.Generator) -> "Points":
        """As many as a band needs."""
        if len(self.values) <= _MOST:
            return self
        return replace(self, values=rng.choice(self.values, _MOST, replace=False))

    def with_squares(self) -> "Points":
        objective = Density(self.fit).objective
        if self.kind == POSTERIOR and objective.is_least_squares:
            return replace(self, squares=objective.values(self.values))
        return replace(self, squares=np.full(len(self.values), self.fit.objective))

    @property
    def freedom(self) -> int:
        """The degrees of freedom of the χ² that `squares` is over σ²."""
        if self.kind != POSTERIOR:
            return freedom(self.whole._objective)
        objective = Density(self.whole).objective
        return objective.observations + len(objective.names) - objective.size

    def by_group(self) -> Iterator[tuple[str, "Points"]]:
        for part, own in self.fit._parts:
            yield part.label, replace(self, fit=own, values=self.values[:, part.places])

    def take(self, rows: Ints) -> "Points":
        squares = None if self.squares is None else self.squares[rows]
        return replace(self, values=self.values[rows], squares=squares)


def fit_of(source: Any, verb: str) -> Fit:
    if isinstance(source, Fit):
        require_for(verb, source)
        return source
    fit = getattr(source, "fit", None)
    is_posterior = hasattr(source, "draws") and hasattr(source, "converged")
    if not (isinstance(fit, Fit) and (is_posterior or isinstance(source, Bootstrap))):
        raise SettingError(
            f"{verb} needs the result of fp.fit, fp.bootstrap or fp.sample, "
            f"not a {type(source).__name__}."
        )
    if len(source.draws) < 2:
        raise SettingError("The posterior has no draws to forecast from. Sample for longer.")
    return fit


def points_from(source: Source, refits: int, seed: int, executor: Executor | None) -> Points:
    """A fit is first bootstrapped. One by particle filters is sampled."""
    if isinstance(source, Fit) and source.monte_carlo:
        source = sample(source, seed=seed, executor=executor)
    elif isinstance(source, Fit):
        source = quiet_bootstrap(source, refits, PARAMETRIC, seed, executor)
    fit, is_bootstrap = source.fit, isinstance(source, Bootstrap)
    converged = bool(getattr(source, "converged", True))
    doubts = inherited(getattr(source, "_own_doubts", ()), Heir.BAND)
    names = (name for name, error in fit.stderr.items() if error == np.inf)
    if is_bootstrap and (loose := fit._objective.layout.shown(names)):
        finding = (
            f"The data do not determine {', '.join(loose)}, and refits do not explore that. Where "
            "a forecast depends on it the bands are too narrow."
        )
        doubts += (Doubt("refits", finding, "Fix a parameter, or give priors and sample.", loose),)
    if not converged:
        finding = "The posterior has not converged, so these bands cannot be trusted."
        doubts = (Doubt("chains", finding, "Sample for longer."), *doubts)
    values = source.draws[list(fit.params)].to_numpy(float)
    return Points(fit, fit, BOOTSTRAP if is_bootstrap else POSTERIOR, values, converged, doubts)
