"""Results as strict JSON."""

import datetime
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fitpop._version import __version__

VERSION = 2

# What each kind of result gives. Kinds go by name, so that none need be imported.
_FIELDS = {
    "Fit": "optimizer converged verdict objective params stderr derived derived_stderr at_bounds "
    "correlation evaluations seed priors smoothness degrees_of_freedom aic misfits "
    "process_noise warnings",
    "MonteCarlo": "stderr particles iterations perturbations cooling",
    "Filtered": "log_likelihood stderr particles seed replicates table states warnings",
    "Verdict": "status at_bounds confounded step_sensitive undescribed",
    "Comparison": "table conclusions warnings",
    "StepStudy": "table ode order extrapolated recommended costs conclusions warnings",
    "Profile": "name estimate table warnings",
    "Bootstrap": "method replicates failures seed table warnings",
    "Posterior": "converged seed steps ensembles walkers acceptance table warnings",
    "OverTime": "name source converged level seed table warnings",
    "Forecast": "source converged level seed change at table extinction warnings",
    "Backtest": "horizon level seed baseline relative_score coverage baseline_coverage scores "
    "table warnings",
}
# Where each kind keeps the fit that it was made from, unless that is `fit`.
_FITS = {"Comparison": "best", "StepStudy": "ode"}


def fields_of(result: object) -> dict[str, Any]:
    kind = type(result).__name__
    fields = {name: getattr(result, name) for name in _FIELDS[kind].split()}
    fit = getattr(result, _FITS.get(kind, "fit"), result)
    if hasattr(fit, "describes_data"):
        fields = {"describes_data": fit.describes_data} | fields
    for name in ("monte_carlo", "particles", "inflation"):  # Only particle filters give these.
        if getattr(result, name, None):
            fields[name] = getattr(result, name)
    if "correlation" in fields:
        fields["correlation"] = fields["correlation"].to_dict()
    return fields


def print_json(document: Mapping[str, Any]) -> None:
    whole = {"format": VERSION, "fitpop": __version__, **document}
    print(json.dumps(_plain(whole), indent=2, allow_nan=False), flush=True)


def _plain(value: Any) -> Any:
    """JSON has no NaN and no infinity: both are null."""
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, str | int):
        return value
    if value is None or value is pd.NaT or value is pd.NA:
        return None
    if isinstance(value, pd.DataFrame):
        return _plain(value.to_dict("records"))
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): _plain(one) for key, one in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(one) for one in value]
    if isinstance(value, datetime.date):
        return value.isoformat().removesuffix("T00:00:00")
    return _plain(fields_of(value))
