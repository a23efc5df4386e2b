"""Prey x and predators y."""

from fitpop.model._model import Example, Model

_STATES = ("prey", "predator")
_SCALED = {
    "prey_birth": "prey -> 2 prey: p * prey",
    "predation": "prey ->: p * prey * predator",
    "predator_birth": "predator -> 2 predator: prey * predator / p",
    "predator_death": "predator ->: predator / p",
}


def lotka_volterra() -> Model:
    """Prey and predators on closed orbits.

    x′ = αx − βxy,  y′ = δxy − γy

    δx − γ ln x + βy − α ln y is constant along an orbit.
    """
    return Model(
        _STATES,
        {
            "prey_birth": "prey -> 2 prey: alpha * prey",
            "predation": "prey ->: beta * prey * predator",
            "predator_birth": "predator -> 2 predator: delta * prey * predator",
            "predator_death": "predator ->: gamma * predator",
        },
        example=Example(
            {"alpha": 0.55, "beta": 0.028, "gamma": 0.8, "delta": 0.024},
            {"prey": 34, "predator": 6},
            30,
        ),
        name="lotka_volterra",
    )


def lotka_volterra_scaled() -> Model:
    """Lotka-Volterra in units of its equilibrium, with one parameter.

    x′ = px(1 − y),  y′ = y(x − 1)/p

    p = √(α/γ), and time is in units of 1/√(αγ). See `scale_lotka_volterra`.
    """
    return Model(
        _STATES,
        _SCALED,
        example=Example({"p": 1}, {"prey": 2, "predator": 1}, 20),
        name="lotka_volterra_scaled",
    )


def lotka_volterra_logistic() -> Model:
    """Scaled Lotka-Volterra whose prey compete for room.

    x′ = px(1 − y) − pqx²,  y′ = y(x − 1)/p

    q = γ/(δK) for a carrying capacity K. The predators persist if q < 1.
    """
    return Model(
        _STATES,
        _SCALED | {"crowding": "prey ->: p * q * prey^2"},
        example=Example({"p": 1, "q": 0.2}, {"prey": 2, "predator": 1}, 40),
        name="lotka_volterra_logistic",
    )
