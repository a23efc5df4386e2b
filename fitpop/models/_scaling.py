"""From the plain predator and laser models to their scaled forms, and back."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from fitpop._core.errors import SettingError, positive_number, require_known
from fitpop.model import named_entries


@dataclass(frozen=True)
class Scaling:
    """A scaled model's parameters, and the plain size of its units.

    Attributes:
        params: The parameters of the scaled model.
        units: By scaled state, the plain amount that 1 stands for.
        time_unit: The plain time that a scaled time of 1 stands for.
    """

    params: Mapping[str, float]
    units: Mapping[str, float]
    time_unit: float


def scale_lotka_volterra(params: Mapping[str, float]) -> Scaling:
    """From alpha, beta, gamma and delta to p; with the prey's carrying capacity K, also to q."""
    names = ["alpha", "beta", "gamma", "delta", *["K"] * ("K" in params)]
    alpha, beta, gamma, delta, *capacity = _positive("parameter", params, names)
    scaled = {"p": math.sqrt(alpha / gamma)}
    if capacity:
        scaled["q"] = gamma / (delta * capacity[0])
    units = {"prey": gamma / delta, "predator": alpha / beta}
    return Scaling(scaled, units, 1 / math.sqrt(alpha * gamma))


def unscale_lotka_volterra(scaling: Scaling) -> dict[str, float]:
    """The plain parameters that `scale_lotka_volterra` would turn into `scaling`."""
    p, *crowding = _positive("parameter", scaling.params, ["p", *["q"] * ("q" in scaling.params)])
    prey, predator = _positive("unit", scaling.units, ["prey", "predator"])
    time = positive_number("time_unit", scaling.time_unit)
    alpha, gamma = p / time, 1 / (p * time)
    plain = {"alpha": alpha, "beta": alpha / predator, "gamma": gamma, "delta": gamma / prey}
    return plain | {"K": prey / crowding[0]} if crowding else plain


def scale_laser(params: Mapping[str, float]) -> Scaling:
    """From alpha, beta, B and R to p and r."""
    alpha, beta, gain, pump = _positive("parameter", params, ["alpha", "beta", "B", "R"])
    time = 1 / math.sqrt(alpha * beta)
    scaled = {"p": math.sqrt(beta / alpha), "r": gain * pump * time / alpha}
    return Scaling(scaled, {"F": beta / gain, "A": alpha / gain}, time)


def unscale_laser(scaling: Scaling) -> dict[str, float]:
    """The plain parameters that `scale_laser` would turn into `scaling`.

    The unit of A may be left out, since it is that of F divided by p².
    """
    p, r = _positive("parameter", scaling.params, ["p", "r"])
    photons, *atoms = _positive("unit", scaling.units, ["F", *["A"] * ("A" in scaling.units)])
    if atoms and not math.isclose(atoms[0], photons / p**2):
        raise SettingError(
            f"The unit of A is {atoms[0]:g}, but p and the unit of F make it {photons / p**2:g}. "
            "Leave it out."
        )
    time = positive_number("time_unit", scaling.time_unit)
    alpha, beta = 1 / (p * time), p / time
    gain = beta / photons
    return {"alpha": alpha, "beta": beta, "B": gain, "R": r * alpha / (gain * time)}


def _positive(kind: str, values: Mapping[str, float], names: Sequence[str]) -> list[float]:
    given = named_entries(f"The {kind}s", values)
    require_known(kind, given, names)
    return [positive_number(f"The {kind} {name}", given.get(name)) for name in names]
