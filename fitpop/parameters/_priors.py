"""Priors from `scipy.stats`: checked, quick to evaluate, and written down as plain values."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fitpop._core.arrays import Floats
from fitpop._core.errors import SettingError, real_number, shorten
from fitpop.parameters._param import Param

# The distributions of scipy.stats that a study file may name, and their shape parameters.
PRIOR_SHAPES = {
    "beta": ("a", "b"), "cauchy": (), "chi2": ("df",), "expon": (), "gamma": ("a",),
    "halfcauchy": (), "halfnorm": (), "invgamma": ("a",), "laplace": (), "logistic": (),
    "loglaplace": ("c",), "lognorm": ("s",), "loguniform": ("a", "b"), "norm": (), "rayleigh": (),
    "t": ("df",), "triang": ("c",),
    "truncnorm": ("a", "b"), "uniform": (), "weibull_min": ("c",),
}  # fmt: skip
# SciPy's newer distribution classes that can be written down, and their parameters.
_CLASSES = {"Normal": ("mu", "sigma"), "Uniform": ("a", "b")}
# Log-densities up to a constant, of the common priors whose `_logpdf` is slow as well.
_KERNELS: dict[str, Callable[..., Any]] = {
    "lognorm": lambda z, s: -0.5 * (np.log(z) / s + s) ** 2,
    "truncnorm": lambda z, a, b: -0.5 * z * z,
}


class Prior:
    """One parameter's prior. `lower` and `upper` bound where both it and the `Param` allow."""

    # SciPy 1.17 unpickles a `stats.Normal`, even inside another distribution, as a standard one.
    _is_intact = True

    def __init__(self, name: str, param: Param) -> None:
        self._name, prior = name, param.prior
        # Anything with a `logpdf` will do, but only a distribution is sure to integrate.
        self.is_proper = hasattr(prior, "support")
        try:
            with np.errstate(all="ignore"):
                low, high = map(float, prior.support()) if self.is_proper else (-math.inf, math.inf)
                self.typical = float(prior.median()) if hasattr(prior, "median") else param.start
                trial = np.array([self.typical, param.start, (self.typical + param.start) / 2])
                expected = np.asarray(prior.logpdf(trial), dtype=float)
            usable = expected.shape == trial.shape and low < high
        except (TypeError, ValueError):
            usable = False
        if not usable:
            raise SettingError(
                f"The prior of {name} must be a distribution of one number, with valid values "
                "for all its parameters, such as scipy.stats.norm(1, 0.5)."
            )
        self.lower, self.upper = max(low, param.lower), min(high, param.upper)
        if self.lower >= self.upper:
            raise SettingError(
                f"The prior of {name} covers [{low:g}, {high:g}], which lies outside its bounds "
                f"[{param.lower:g}, {param.upper:g}]. Change one or the other."
            )
        self._prior = prior = _as_classic(prior)
        self._trial, self._expected = trial, expected
        self._arguments = list(_arguments(prior).values()) if _is_classic(prior) else []
        self._constant = 0.0
        if self._arguments:
            # The short cut takes its constant from `logpdf`, and is dropped if they then differ.
            inside = np.isfinite(expected) & (trial > low) & (trial < high)
            with np.errstate(all="ignore"):
                gaps = expected[inside] - self(trial[inside])
            if gaps.size and np.ptp(gaps) <= 1e-9 * (1 + np.abs(expected[inside]).max()):
                self._constant = float(gaps[0])
            else:
                self._arguments = []

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        with np.errstate(all="ignore"):
            found = self._prior.logpdf(self._trial)
        self._is_intact = np.allclose(found, self._expected, equal_nan=True)

    @functools.cached_property
    def width(self) -> float:
        """The distance between the quartiles, or else the size of a typical value."""
        quantile = getattr(self._prior, "ppf", None) or getattr(self._prior, "icdf", None)
        return float(quantile(0.75) - quantile(0.25)) if quantile else abs(self.typical) or 1.0

    def within_support(self, x: Floats) -> Floats:
        """The log-density, at any points."""
        with np.errstate(all="ignore"):
            inside = (x >= self.lower) & (x <= self.upper)
            return np.where(inside, self(x.clip(self.lower, self.upper)), -np.inf)

    def __call__(self, x: Floats) -> Any:
        """The log-density at points inside the support."""
        if not self._is_intact:
            raise SettingError(
                f"The prior of {self._name} changed on its way to another process. Use one of "
                "SciPy's named distributions, such as scipy.stats.truncnorm, or no executor."
            )
        if not self._arguments:
            return self._prior.logpdf(x)
        # `logpdf` spends most of its time checking arguments that were checked once here.
        # `_logpdf` is the method that SciPy documents for subclasses to define.
        *shapes, loc, scale = self._arguments
        family, z = self._prior.dist, (x - loc) / scale
        if family.name in _KERNELS:
            return _KERNELS[family.name](z, *shapes) + self._constant
        return family._logpdf(z, *(np.full(len(x), shape) for shape in shapes)) + self._constant


def describe_prior(name: str, prior: Any) -> dict[str, Any] | None:
    """A prior's name in `scipy.stats` and its arguments, from which `build_prior` remakes it."""
    if prior is None:
        return None
    from scipy import stats

    try:
        if _is_classic(prior):
            return {"distribution": prior.dist.name, "arguments": _arguments(prior)}
        for kind, keys in _CLASSES.items():
            if isinstance(prior, getattr(stats, kind)):
                arguments = {key: float(getattr(prior, key)) for key in keys}
                return {"distribution": kind, "arguments": arguments}
    except TypeError:  # An argument is an array.
        pass
    raise SettingError(
        f"The prior of {name} cannot be written to a file: {shorten(prior)}. Use one of SciPy's "
        "own distributions with numbers as its arguments, such as scipy.stats.norm(1, 0.5)."
    )


def build_prior(description: Mapping[str, Any] | None) -> Any:
    """The prior that `describe_prior` described. Nothing but a distribution is ever called."""
    if description is None:
        return None
    from scipy import stats

    kind = description["distribution"]
    family = vars(stats).get(kind)
    if kind not in _CLASSES and not isinstance(family, stats.rv_continuous):
        raise ValueError(f"{shorten(kind)} is no continuous distribution of scipy.stats")
    arguments = description["arguments"].items()
    return getattr(stats, kind)(**{k: real_number(k, v, finite=False) for k, v in arguments})


def _as_classic(prior: Any) -> Any:
    """`stats.Normal` as `stats.norm`, which is quicker and survives the trip to a worker."""
    from scipy import stats

    new: Any = stats.Normal
    return stats.norm(float(prior.mu), float(prior.sigma)) if isinstance(prior, new) else prior


def _is_classic(prior: Any) -> bool:
    """Whether `prior` is one of SciPy's own named distributions, frozen."""
    from scipy import stats

    family = getattr(prior, "dist", None)
    return isinstance(family, stats.rv_continuous) and type(family) is type(
        vars(stats).get(family.name)
    )


def _arguments(prior: Any) -> dict[str, float]:
    """The shapes of a classic distribution in their order, then loc and scale."""
    keys = [*(prior.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0, "scale": 1} | dict(zip(keys, prior.args, strict=False)) | prior.kwds
    return {key: float(given[key]) for key in keys}
