"""The catalogue: declarations of the classic models, each with values that run."""

from collections.abc import Callable

from fitpop.model import Model
from fitpop.models._epidemics import seir, si, sir, sir_demography, sirs, sis, staged_sir
from fitpop.models._lasers import laser, laser_scaled
from fitpop.models._populations import (
    birth_death,
    death,
    logistic,
    lotka_volterra,
    lotka_volterra_logistic,
    lotka_volterra_scaled,
    lotka_volterra_stochastic,
)
from fitpop.models._scaling import (
    Scaling,
    scale_laser,
    scale_lotka_volterra,
    unscale_laser,
    unscale_lotka_volterra,
)

__all__ = [
    "Scaling", "birth_death", "catalogue", "death", "laser", "laser_scaled", "logistic",
    "lotka_volterra", "lotka_volterra_logistic", "lotka_volterra_scaled",
    "lotka_volterra_stochastic", "scale_laser", "scale_lotka_volterra", "seir", "si", "sir",
    "sir_demography", "sirs", "sis", "staged_sir", "unscale_laser", "unscale_lotka_volterra",
]  # fmt: skip


def catalogue() -> dict[str, Callable[..., Model]]:
    """The function that declares each model, by name. Its docstring gives the equations."""
    functions: tuple[Callable[..., Model], ...] = (
        si, sis, sir, sirs, seir, sir_demography, staged_sir,
        logistic, lotka_volterra, lotka_volterra_scaled, lotka_volterra_logistic,
        laser, laser_scaled,
        death, birth_death, lotka_volterra_stochastic,
    )  # fmt: skip
    return {function.__name__: function for function in functions}
