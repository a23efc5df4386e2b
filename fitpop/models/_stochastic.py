"""Small populations, meant for the stochastic solvers. `Ode` gives their large-number limit."""

from fitpop.model._model import Example, Model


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
