"""How a long compiled loop hears Ctrl-C. Only drivers import this."""

from typing import Any

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic

from fitpop._core.arrays import Floats
from fitpop._core.workers import heed
from fitpop.compiler._native import inlined

# A loop's `pace`: the work until Python is next asked, that between two such times, and when the
# last was. The work is fitted to this many seconds.
PACE, _SECONDS = (20_000.0, 20_000.0, np.inf), 0.05


@intrinsic  # type: ignore[untyped-decorator]
def _ask_python(typing_context: Any) -> Any:
    """Call `heed` with the interpreter's lock. What that raises leaves the compiled code too."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        api = context.get_python_api(builder)
        lock = api.gil_ensure()
        function = api.unserialize(api.serialize_object(heed))
        result = api.call_function_objargs(function, ())
        api.decref(function)
        with builder.if_then(cgutils.is_null(builder, result)):
            api.gil_release(lock)
            context.call_conv.return_exc(builder)
        now = api.float_as_double(result)
        api.decref(result)
        api.gil_release(lock)
        return now

    return numba.float64(), emit


@inlined
def spend(pace: Floats, work: float) -> None:
    """Count work, in about the numbers that a step renews. `pace` starts as PACE."""
    pace[0] -= work
    if pace[0] < 0:
        now = _ask_python()
        pace[1] *= _SECONDS / max(now - pace[2], _SECONDS / 4)
        pace[0], pace[2] = pace[1], now
