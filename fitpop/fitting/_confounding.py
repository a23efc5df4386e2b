"""Which parameters, or combinations of them, the data cannot determine."""

import math
from collections.abc import Sequence

import numpy as np

from fitpop._core.arrays import Bools, Floats
from fitpop.fitting._uncertainty import SINGULAR, normalised_axes

# For two parameters, this is a correlation beyond 0.995.
_NEARLY_SINGULAR = 5e-3
# A valley that reaches zero within three standard errors determines neither.
_HOPELESS = 1 / 3


def confounding(
    names: Sequence[str], x: Floats, information: Floats, flat: Bools
) -> tuple[tuple[str, ...], list[str]]:
    """The confounded parameters, and a sentence on each way in which they are."""
    involved = flat.copy()
    sentences = []
    if flat.any():
        unseen = _listed([name for name, is_flat in zip(names, flat, strict=True) if is_flat])
        sentences.append(
            f"The data do not determine {unseen}: the fit hardly changes with it here. "
            "Fix it at a known value, or simplify the model."
        )
    seen = np.flatnonzero(~flat)
    values, vectors, norms = normalised_axes(information[seen][:, seen])
    for value, vector in zip(values, vectors.T, strict=True):
        if value > _NEARLY_SINGULAR:
            break
        members = np.abs(vector) > min(0.2, 3 * math.sqrt(max(value, 1e-6))) * np.abs(vector).max()
        if members.sum() < 2:
            continue
        group, valley = seen[members], (vector * norms)[members]
        involved[group] = True
        reach = np.abs(valley).max() / math.sqrt(max(value, SINGULAR))
        hopeless = value < SINGULAR or reach > _HOPELESS * abs(x[group][np.abs(valley).argmax()])
        sentences.append(_sentence([names[i] for i in group], x[group], valley, bool(hopeless)))
    return tuple(name for name, flag in zip(names, involved, strict=True) if flag), sentences


def _sentence(names: list[str], x: Floats, valley: Floats, hopeless: bool) -> str:
    verdict = f"{_listed(names)} are {'' if hopeless else 'nearly '}confounded"
    advice = "Fix one of them from other knowledge, or add data that tell them apart."
    if len(names) > 2:
        moves = [
            f"{name} by {move:+.2g}"
            for name, move in zip(names, valley * 0.1 * _shortest(x, valley), strict=True)
        ]
        return f"{verdict}: moving {_listed(moves)} together hardly changes the fit. {advice}"
    combination = _combination(names, x, valley)
    if hopeless:
        return f"{verdict}: only {combination} is determined. {advice}"
    return f"{verdict}: the data determine {combination} far better than either. {advice}"


def _shortest(x: Floats, valley: Floats) -> float:
    """The multiple of `valley` that first changes a parameter by its own size."""
    multiples = np.abs(x / valley)
    return float(multiples.min(where=multiples > 0, initial=multiples.max() or 1.0))


def _combination(names: list[str], x: Floats, valley: Floats) -> str:
    """The simplest function of two parameters that stays constant along the valley."""
    first, second = names
    slope = float(valley[0] / valley[1])
    power = slope * x[1] / x[0] if x[0] > 0 and x[1] > 0 else math.inf
    linear, by_ratio = abs(math.log(abs(slope))), abs(math.log(abs(power)))
    if linear <= min(by_ratio, 0.1):
        return f"{first} {'-' if slope > 0 else '+'} {second}"
    if by_ratio <= 0.1:
        return f"{first} {'/' if power > 0 else '*'} {second}"
    return f"{first} {'-' if slope > 0 else '+'} {abs(slope):.3g} * {second}"


def _listed(words: Sequence[str]) -> str:
    return words[0] if len(words) == 1 else f"{', '.join(words[:-1])} and {words[-1]}"
