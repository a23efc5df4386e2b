"""What bands are made from: a fit, a bootstrap or a posterior."""

from typing import Any, Protocol

import numpy as np
import pandas as pd

from fitpop._core.errors import SettingError
from fitpop.fitting import Fit
from fitpop.inference._intervals.assumptions import require_estimate
from fitpop.inference._intervals.bootstrap import Bootstrap


class Sampled(Protocol):
    """What a forecast needs of a posterior."""

    @property
    def fit(self) -> Fit: ...
    @property
    def draws(self) -> pd.DataFrame: ...
    @property
    def converged(self) -> bool: ...


def fit_of(source: Any, verb: str = "forecast") -> Fit:
    if isinstance(source, Fit):
        require_estimate(source, verb)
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


def on_source(source: Bootstrap | Sampled) -> list[str]:
    if isinstance(source, Bootstrap):
        names = (name for name, error in source.fit.stderr.items() if error == np.inf)
        loose = ", ".join(source.fit._objective.layout.shown(names))
        unexplored = (
            f"The data do not determine {loose}, and refits do not explore that. Where a forecast "
            "depends on it the bands are too narrow. Fix a parameter, or give priors and sample."
        )
        return [*source.warnings, *[unexplored] * bool(loose)]
    unconverged = (
        "The posterior has not converged, so these bands cannot be trusted. Sample for longer."
    )
    return [unconverged] * (not source.converged) + list(source.fit.misfits)
