"""The optimisers. Each runs one round in a subproblem, which keeps the best point.

What a library says of its own success is not used: the search checks the point itself.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from fitpop._core.arrays import Floats
from fitpop._core.blas import one_blas_thread
from fitpop._core.errors import SettingError, unknown_name
from fitpop.fitting._preconditioning import RoundOver, Subproblem

Optimizer = Callable[[Subproblem], None]
_Result = TypeVar("_Result")

# The unaided COBYLA stops as nloptr's does by default.
_UNAIDED_XTOL = 1e-4
# With many parameters, a fresh curvature gains more than further iterations on an old one.
_LONGEST_ROUND = 96


def _remembering(function: Callable[[Floats], _Result]) -> Callable[[Floats], _Result]:
    """Libraries ask for a value and its derivatives in two calls, and one solve gives both."""
    last: dict[bytes, _Result] = {}

    def remembered(z: Floats) -> _Result:
        if (key := z.tobytes()) not in last:
            last.clear()
            last[key] = function(np.frombuffer(key))
        return last[key]

    return remembered


def lbfgsb(subproblem: Subproblem) -> None:
    """SciPy's L-BFGS-B, with the exact gradient."""
    from scipy.optimize import fmin_l_bfgs_b

    at = _remembering(subproblem.value_and_gradient)

    def value(z: Floats) -> float:
        return at(z)[0]

    def gradient(z: Floats) -> Floats:
        return at(z)[1]

    options: dict[str, Any] = {}
    if subproblem.bounds is not None:
        options = {"bounds": list(zip(*subproblem.bounds, strict=True))}
    if subproblem.tolerance is not None:
        options = {
            "pgtol": subproblem.tolerance,
            "factr": 10,
            "maxiter": min(6 + 3 * len(subproblem.origin), _LONGEST_ROUND),
        }
    with one_blas_thread():
        fmin_l_bfgs_b(value, subproblem.origin, gradient, **options)


def cobyla(subproblem: Subproblem) -> None:
    """NLopt's COBYLA, which uses values alone."""
    import nlopt

    size = len(subproblem.origin)
    method = nlopt.opt(nlopt.LN_COBYLA, size)
    # The callback's array is a view of NLopt's memory.
    method.set_min_objective(lambda z, _: subproblem.value(z.copy()))
    if subproblem.bounds is not None:
        method.set_lower_bounds(subproblem.bounds[0])
        method.set_upper_bounds(subproblem.bounds[1])
    if subproblem.tolerance is None:
        method.set_xtol_rel(_UNAIDED_XTOL)
    else:
        method.set_initial_step(0.5)
        method.set_xtol_abs(max(subproblem.tolerance, 1e-3))
        method.set_maxeval(12 * (size + 1))
    with contextlib.suppress(nlopt.RoundoffLimited):
        method.optimize(subproblem.origin)


def lmfit(subproblem: Subproblem) -> None:
    """lmfit's trust-region least squares, on residuals that stand for the objective."""
    import lmfit as library

    start = library.Parameters()
    lower, upper = subproblem.bounds or (subproblem.origin - np.inf, subproblem.origin + np.inf)
    for index, value in enumerate(subproblem.origin):
        start.add(f"z{index}", value, min=lower[index], max=upper[index])
    at = _remembering(functools.partial(_as_residuals, subproblem))

    def system(params: Any) -> tuple[Floats, Floats]:
        return at(np.array([param.value for param in params.values()], dtype=float))

    options: dict[str, Any] = {}
    if subproblem.tolerance is not None:
        options = {"gtol": subproblem.tolerance, "ftol": 1e-15, "max_nfev": 10 + 3 * len(start)}
    library.minimize(
        lambda params: system(params)[0],
        start,
        method="least_squares",
        jac=lambda params: system(params)[1].copy(),
        calc_covar=False,
        **options,
    )


def _as_residuals(subproblem: Subproblem, z: Floats) -> tuple[Floats, Floats]:
    """Residuals r and a Jacobian J with the objective's value, gradient and curvature.

    A least-squares step depends only on |r|², JᵀR and JᵀJ, so this takes the steps that the true
    residuals would, and serves for a likelihood as well.
    """
    local = subproblem.linearise(z)
    total = 2 * (local.value - subproblem.floor)
    if total <= 0:
        raise RoundOver
    values, vectors = np.linalg.eigh(local.curvature)
    roots = np.sqrt(np.maximum(values, 1e-12 * values[-1]) + 1e-300)
    residuals = (local.gradient @ vectors) / roots
    # More curvature, where the quadratic would dip below the floor, leaves the gradient as it is.
    stiffer = max(1.0, math.hypot(*residuals) / math.sqrt(total))
    residuals, roots = residuals / stiffer, roots * stiffer
    rest = math.sqrt(max(total - residuals @ residuals, 0))
    return np.append(residuals, rest), np.vstack([(vectors * roots).T, np.zeros(len(z))])


def gauss_newton(subproblem: Subproblem) -> None:
    """One step to the foot of the quadratic. It is the quickest from a nearby optimum."""
    step = -subproblem.value_and_gradient(subproblem.origin)[1]
    for _ in range(10):
        if subproblem.value_and_gradient(step)[0] < 0:
            return
        step = step / 3


OPTIMIZERS: dict[str, Optimizer] = {"l-bfgs-b": lbfgsb, "cobyla": cobyla, "lmfit": lmfit}


def optimizer_name(name: object) -> str:
    """The name as `OPTIMIZERS` spells it."""
    if str(name).lower() not in OPTIMIZERS:
        raise SettingError(unknown_name("optimizer", name, OPTIMIZERS))
    return str(name).lower()
