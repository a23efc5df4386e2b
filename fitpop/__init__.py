"""Fit population models to counts, and learn how far the answer can be trusted."""

from typing import TYPE_CHECKING

from fitpop._core.errors import (
    DataError,
    FitpopError,
    FitpopWarning,
    ModelError,
    SettingError,
    SolverError,
)
from fitpop._core.lazy import on_first_use
from fitpop._version import __version__

if TYPE_CHECKING:
    from fitpop import analysis, datasets, models, noise, plot, report, tables
    from fitpop.fitting import Fit, compare_optimizers, fit, particle_filter, step_study
    from fitpop.inference import (
        backtest,
        bootstrap,
        compare_models,
        forecast,
        nowcast,
        over_time,
        profile,
        sample,
    )
    from fitpop.model import Event, Model
    from fitpop.parameters import Covariate, Smooth, Steps
    from fitpop.problem import Delay, Observe, Param, Problem
    from fitpop.solvers import (
        RK4,
        Euler,
        EulerMultinomial,
        Gillespie,
        LinearNoise,
        Mickens,
        Ode,
        TauLeap,
        Trajectory,
        simulate,
    )
    from fitpop.storage import load, save
    from fitpop.study import load_study
    from fitpop.tables import read_table
else:
    __getattr__ = on_first_use(__name__)

__all__ = [
    "RK4",
    "Covariate",
    "DataError",
    "Delay",
    "Euler",
    "EulerMultinomial",
    "Event",
    "Fit",
    "FitpopError",
    "FitpopWarning",
    "Gillespie",
    "LinearNoise",
    "Mickens",
    "Model",
    "ModelError",
    "Observe",
    "Ode",
    "Param",
    "Problem",
    "SettingError",
    "Smooth",
    "SolverError",
    "Steps",
    "TauLeap",
    "Trajectory",
    "__version__",
    "analysis",
    "backtest",
    "bootstrap",
    "compare_models",
    "compare_optimizers",
    "datasets",
    "fit",
    "forecast",
    "load",
    "load_study",
    "models",
    "noise",
    "nowcast",
    "over_time",
    "particle_filter",
    "plot",
    "profile",
    "read_table",
    "report",
    "sample",
    "save",
    "simulate",
    "step_study",
    "tables",
]  # fmt: skip


def __dir__() -> list[str]:
    return __all__
