"""Populations that grow, die and eat each other. The last three suit stochastic solvers."""

from fitpop.model import Example, Model

_STATES = ("prey", "predator")
_SCALED = {
    "prey_birth": "prey -> 2 prey: p * prey",
    "predation": "prey ->: p * prey * predator",
    "predator_birth": "predator -> 2 predator: prey * predator / p",
    "predator_death": "predator ->: predator / p",
}


def logistic() -> Model:
    """Growth at the rate r that levels off at the carrying capacity K.

    X′ = rX(1 − X/K)

    Births are rX, and deaths from crowding rX²/K.
    """
    return Model(
        ["X"],
        {"birth": "X -> 2 X: r * X", "crowding": "X ->: r * X^2 / K"},
        example=Example({"r": 0.5, "K": 1000}, {"X": 10}, 24),
        name="logistic",
    )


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


def death() -> Model:
    """Individuals that die independently.

    X → X − 1 at the rate dX
    """
    return Model(
        ["X"], {"death": "X ->: d * X"}, example=Example({"d": 1}, {"X": 25}, 8), name="death"
    )


def birth_death() -> Model:
    """Individuals that breed and die independently.

    X → X + 1 at the rate bX,  X → X − 1 at the rate dX
    """
    return Model(
        ["X"],
        {"birth": "X -> 2 X: b * X", "death": "X ->: d * X"},
        example=Example({"b": 4, "d": 5}, {"X": 25}, 6),
        name="birth_death",
    )


def lotka_volterra_stochastic() -> Model:
    """Prey x and predators y that turn over quickly, around the equilibrium (x0, y0).

    Prey are born at 5αx, die at 4αx and are eaten at αxy/y0.
    Predators are born at 4βy + βxy/x0 and die at 5βy.
    """
    return Model(
        ["prey", "predator"],
        {
            "prey_birth": "prey -> 2 prey: 5 * alpha * prey",
            "prey_death": "prey ->: 4 * alpha * prey",
            "predation": "prey ->: alpha * prey * predator / y0",
            "predator_birth": "predator -> 2 predator: beta * predator * (4 + prey / x0)",
            "predator_death": "predator ->: 5 * beta * predator",
        },
        defaults={"x0": 200, "y0": 50},
        example=Example({"alpha": 1, "beta": 1}, {"prey": "x0", "predator": "y0"}, 30),
        name="lotka_volterra_stochastic",
    )
