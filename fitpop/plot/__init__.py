"""Figures of results. Each function returns a Matplotlib figure."""

from typing import TYPE_CHECKING

from fitpop._core.lazy import on_first_use

if TYPE_CHECKING:
    from fitpop.plot._backtest import backtest, backtest_panels
    from fitpop.plot._comparison import optimizer_panels, optimizers, valley, valley_panels
    from fitpop.plot._explore import explore
    from fitpop.plot._fits import (
        data,
        data_panels,
        fit,
        fit_panels,
        residual_panels,
        residuals,
        start,
        start_panels,
    )
    from fitpop.plot._groups import estimate_panels, groups
    from fitpop.plot._heat_map import heat_map
    from fitpop.plot._intervals import forecast, forecast_panels, profile, profile_panels
    from fitpop.plot._nowcast import nowcast, nowcast_panels
    from fitpop.plot._over_time import over_time, over_time_panels
    from fitpop.plot._panels import Panel, arrange, require
    from fitpop.plot._portraits import phase_3d, phase_pairs, phase_portrait, ternary
    from fitpop.plot._posterior import corner, traces
    from fitpop.plot._steps import step_panels, steps
    from fitpop.plot._stochastic import (
        bands,
        distribution,
        extinction_times,
        leap_study,
        paths,
        phase_paths,
    )
    from fitpop.plot._sweeps import bifurcation, sweep
    from fitpop.plot._trajectory import trajectory
else:
    __getattr__ = on_first_use(__name__)

__all__ = [
    "backtest", "bands", "bifurcation", "corner", "data", "distribution", "explore",
    "extinction_times", "fit", "forecast", "groups", "heat_map", "leap_study", "nowcast",
    "optimizers", "over_time", "paths", "phase_3d", "phase_pairs", "phase_paths", "phase_portrait",
    "profile", "residuals", "start", "steps", "sweep", "ternary", "traces", "trajectory", "valley",
]  # fmt: skip
