"""The stages and rates of an SEIR model that has a given generation interval."""

import math
from collections.abc import Iterator

import numpy as np

from fitpop._core.doubts import Doubt, warn
from fitpop._core.errors import SettingError, positive_number, shorten

_MOST_STAGES = 50
# From this Rt to that, the stages must agree with the gamma law to within the tolerance.
_CHECKED = np.array([0.5, 3.0])
_TOLERANCE = 0.02


def matching(interval: object) -> tuple[dict[str, int], dict[str, float]]:
    """The fewest stages that give this mean and sd, and the gamma law's Rt at steady growth."""
    pair = list(interval) if isinstance(interval, tuple | list | np.ndarray) else []
    if len(pair) != 2:
        raise SettingError(
            f"generation_interval is a mean and an sd, such as (7, 3), not {shorten(interval)}."
        )
    mean, sd = (positive_number("Each part of generation_interval", one) for one in pair)
    if sd >= mean:
        raise SettingError(
            f"No stages give a generation interval whose sd, {sd:g}, is as large as its mean, "
            f"{mean:g}. In the model sir, with gamma = {1 / mean:.4g}, the two are equal."
        )
    shape = min(mean / sd, _MOST_STAGES) ** 2
    growth = shape * (_CHECKED ** (1 / shape) - 1)
    errors = {}
    for m, n, latent, infectious in _candidates(shape):
        ending = 1 - (1 + growth * infectious / n) ** -n
        found = growth * infectious * (1 + growth * latent / m) ** m / ending
        errors[m, n, latent, infectious] = float(np.abs(found / _CHECKED - 1).max())
    if not errors:
        raise SettingError(
            f"A generation interval with the mean {mean:g} and the sd {sd:g} needs over "
            f"{_MOST_STAGES} stages. Give a larger sd, such as {mean / 6:.2g}."
        )
    m, n, latent, infectious = best = min(errors, key=lambda one: errors[one] > _TOLERANCE)
    if errors[best] > _TOLERANCE:
        finding = (
            f"The stages give the generation interval the mean {mean:g} and the sd {sd:g}, but not "
            f"the gamma law's shape: an Rt near 3 is {errors[best]:.1%} higher than by that law."
        )
        warn([Doubt("generation-interval", finding)])
    return {"E": m, "I": n}, {"sigma": 1 / (latent * mean), "gamma": 1 / (infectious * mean)}


def _candidates(shape: float) -> Iterator[tuple[int, int, float, float]]:
    """Stages of E and I, and the mean time in each, for a mean of 1 and a variance of 1 / shape.

    With n stages and a mean of D in I, one infects after a time whose mean is D (n + 1) / 2n, and
    whose variance is the square of that times (n + 5) / 3 (n + 1).
    """
    for total in range(2, _MOST_STAGES + 1):
        for n in range(1, total):
            m, spread = total - n, (n + 5) / (3 * (n + 1))
            room = (1 + m * spread) * m / shape - m * spread
            for sign in (1, -1) if room > -1e-12 else ():
                wait = (1 + sign * math.sqrt(max(room, 0))) / (1 + m * spread)
                if 1e-6 < wait < 1 - 1e-6:
                    yield m, n, 1 - wait, wait * 2 * n / (n + 1)
