"""From a model to machine code: generated source, Numba and the cache. Nothing here is public."""

from typing import TYPE_CHECKING

from fitpop._core.lazy import on_first_use

if TYPE_CHECKING:
    from fitpop.compiler import _cache as cache
    from fitpop.compiler import _moment_layout as moment_layout
    from fitpop.compiler._jumps import jumps_source
    from fitpop.compiler._mickens import block_source, single_source
    from fitpop.compiler._moment_layout import LEAST_SPREAD, MEAN, SHAPE, VARIANCE
    from fitpop.compiler._moments import moments_source, observation_source
    from fitpop.compiler._propensities import block_rates_source, propensities_source
    from fitpop.compiler._rates import rates_source, watch_source
else:
    __getattr__ = on_first_use(__name__)
