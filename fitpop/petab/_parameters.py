"""PEtab's table of parameters, as the [params] of a study. All are on the linear scale."""

import math
from collections.abc import Callable
from typing import Any

from fitpop._core.doubts import Doubt, warn
from fitpop._core.errors import DataError, SettingError, shorten, unknown_name
from fitpop.petab._files import Row

_ESTIMATED = {"1": True, "1.0": True, "true": True, "0": False, "0.0": False, "false": False}
# The natural logarithm of each scale's base.
SCALES = {"lin": 0.0, "log": 1.0, "log10": math.log(10)}
# From PEtab's numbers to a distribution of scipy.stats.
_PRIORS: dict[str, Callable[..., dict[str, Any]]] = {
    "uniform": lambda a, b: {"name": "uniform", "loc": a, "scale": b - a},
    "normal": lambda loc, scale: {"name": "norm", "loc": loc, "scale": scale},
    "laplace": lambda loc, scale: {"name": "laplace", "loc": loc, "scale": scale},
    "cauchy": lambda loc, scale: {"name": "cauchy", "loc": loc, "scale": scale},
    "chisquare": lambda df: {"name": "chi2", "df": df},
    "exponential": lambda scale: {"name": "expon", "scale": scale},
    "gamma": lambda shape, scale: {"name": "gamma", "a": shape, "scale": scale},
    "rayleigh": lambda scale: {"name": "rayleigh", "scale": scale},
    "log-uniform": lambda a, b: {"name": "loguniform", "a": a, "b": b},
    "log-normal": lambda loc, s: {"name": "lognorm", "s": s, "scale": math.exp(loc)},
    "log-laplace": lambda loc, b: {"name": "loglaplace", "c": 1 / b, "scale": math.exp(loc)},
}
_OLDER_NAMES = {"logNormal": "log-normal", "logLaplace": "log-laplace"}
_ON_SCALE = {f"parameterScale{kind.title()}": kind for kind in ("uniform", "normal", "laplace")}


def parameter(row: Row) -> float | dict[str, Any]:
    """A number if it is fixed."""
    name, estimated = row.text("parameterId"), _ESTIMATED.get(row.text("estimate").lower())
    if estimated is None:
        raise DataError(f"{row.place} must have 1, 0, true or false as estimate.")
    if not estimated:
        return row.number("nominalValue")
    lower, upper = row.number("lowerBound"), row.number("upperBound")
    if lower == upper:
        return lower
    start = row.number("nominalValue", _middle(lower, upper))
    if lower < upper and not lower <= start <= upper:
        finding = (
            f"The nominal value of {name}, {start:g}, lies outside its bounds [{lower:g}, "
            f"{upper:g}], which were widened to take it in."
        )
        warn([Doubt("set-up", finding, "Correct one or the other.", name)])
    bounds = (min(lower, start), max(upper, start)) if lower < upper else (lower, upper)
    stated = {"start": start, "lower": bounds[0], "upper": bounds[1], "prior": _prior(row)}
    return {key: one for key, one in stated.items() if one not in (None, math.inf, -math.inf)}


def notes_on(rows: list[Row]) -> list[str]:
    """Where the table asks for something of the search that is done in another way."""
    notes = []
    if any(
        row.text("initializationPriorType", "parameterScaleUniform") != "parameterScaleUniform"
        or "initializationPriorParameters" in row.cells
        for row in rows
    ):
        notes.append("Further starts are spread over the bounds, not by initializationPriorType.")
    if any(_scale(row) and row.text("objectivePriorType", "") in _ON_SCALE for row in rows):
        notes.append(
            "Priors stated on a logarithmic parameterScale are densities of the parameter itself "
            "here. The posterior is the same, but its mode is not that of the logarithm."
        )
    return notes


def _middle(lower: float, upper: float) -> float:
    if math.isinf(upper - lower):
        return min(max(1.0, lower), upper)
    return math.sqrt(lower * upper) if 0 < lower < upper else (lower + upper) / 2


def _scale(row: Row) -> float:
    return row.find("parameterScale", row.text("parameterScale", "lin"), SCALES, SettingError)


def _prior(row: Row) -> dict[str, Any] | None:
    is_older = not row.cells.keys().isdisjoint(["objectivePriorType", "objectivePriorParameters"])
    texts = row.listed("objectivePriorParameters" if is_older else "priorParameters")
    if is_older:
        stated = row.text("objectivePriorType", "parameterScaleUniform")
    elif "priorDistribution" in row.cells or texts:
        stated = row.text("priorDistribution")
    else:
        return None
    kind = _ON_SCALE.get(stated) or _OLDER_NAMES.get(stated, stated)
    if kind not in _PRIORS:
        known = [*_OLDER_NAMES, *_ON_SCALE] * is_older + [*_PRIORS]
        raise SettingError(f"{row.place}: {unknown_name('prior', stated, known)}")
    base = _scale(row) if stated in _ON_SCALE else 0.0
    try:
        numbers = [float(text) * (base or 1) for text in texts]
        if kind == "uniform" and not numbers:
            numbers = [row.number("lowerBound"), row.number("upperBound")]
        elif kind == "uniform" and base:
            numbers = [*map(math.exp, numbers)]
        return _PRIORS[f"log-{kind}" if base else kind](*numbers)
    except (ArithmeticError, TypeError, ValueError):
        raise DataError(
            f"{row.place} has {shorten(';'.join(texts))} as the parameters of its {stated} prior, "
            "which do not suit it."
        ) from None
