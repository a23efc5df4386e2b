"""How far a fit can be trusted: profiles, the bootstrap, MCMC, forecasts and backtests."""

from typing import TYPE_CHECKING

from fitpop._core.lazy import on_first_use

if TYPE_CHECKING:
    from fitpop.inference._draws.horizon import last_observed
    from fitpop.inference._draws.quantity import RT
    from fitpop.inference._forecasts.backtest import Backtest, backtest
    from fitpop.inference._forecasts.forecast import Forecast, forecast
    from fitpop.inference._forecasts.nowcast import Nowcast, nowcast
    from fitpop.inference._forecasts.over_time import (
        OverTime,
        Quantities,
        over_time,
        quantities_over_time,
        quiet_over_time,
        usual_quantities,
    )
    from fitpop.inference._intervals.bootstrap import Bootstrap, bootstrap
    from fitpop.inference._intervals.interval import USUAL_LEVEL, rounded
    from fitpop.inference._intervals.model_comparison import ModelComparison, compare_models
    from fitpop.inference._intervals.profile import Profile, Profiles, profile, profiles_at
    from fitpop.inference._intervals.profile_search import HIGHEST_LEVEL, height_of
    from fitpop.inference._mcmc.checkpoint import curves_hash, scored_hash
    from fitpop.inference._mcmc.density import spreads_of
    from fitpop.inference._mcmc.posterior import Posterior
    from fitpop.inference._mcmc.run import thinning
    from fitpop.inference._mcmc.sample import sample
else:
    __getattr__ = on_first_use(__name__)

__all__ = [
    "Backtest", "Bootstrap", "Forecast", "ModelComparison", "Nowcast", "OverTime", "Posterior",
    "Profile", "Profiles", "backtest", "bootstrap", "compare_models", "forecast", "nowcast",
    "over_time", "profile", "sample",
]  # fmt: skip
