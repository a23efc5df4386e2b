"""One population that grows."""

from fitpop.model._model import Example, Model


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
