"""The rate equations of a single-mode laser."""

from fitpop.model import Example, Model


def laser() -> Model:
    """Photons f and excited atoms a, pumped at the rate R.

    f′ = Baf − αf,  a′ = R − βa − Baf

    It lases when R exceeds the threshold αβ/B.
    """
    return Model(
        ["f", "a"],
        {
            "pumping": "-> a: R",
            "emission": "a + f -> 2 f: B * a * f",
            "decay": "a ->: beta * a",
            "escape": "f ->: alpha * f",
        },
        derived={"threshold": "alpha * beta / B"},
        example=Example({"R": 2000, "B": 0.01, "alpha": 10, "beta": 0.1}, {"f": 1, "a": 0}, 10),
        name="laser",
    )


def laser_scaled() -> Model:
    """The laser with two parameters: photons F and atoms A.

    F′ = F(A − 1)/p,  A′ = r − pA(F + 1)

    p = √(β/α) and r = BR/√(α³β). It lases when r > p. See `scale_laser`.
    """
    return Model(
        ["F", "A"],
        {
            "pumping": "-> A: r",
            "gain": "F -> 2 F: A * F / p",
            "depletion": "A ->: p * A * F",
            "decay": "A ->: p * A",
            "escape": "F ->: F / p",
        },
        example=Example({"p": 0.1, "r": 2}, {"F": 0.1, "A": 0}, 10),
        name="laser_scaled",
    )
