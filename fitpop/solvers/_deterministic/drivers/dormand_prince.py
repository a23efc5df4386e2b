"""One step of the Dormand-Prince 5(4) pair.

The coefficients and the test for stiffness are those in Hairer and Wanner, Solving Ordinary
Differential Equations. Derivatives take the same steps as the values, so they are the exact
derivatives of the scheme.
"""

from fitpop._core.arrays import Floats
from fitpop.compiler._native import call, helper


@helper
def step(rates: int, t: float, h: float, k: int, p: Floats, y: Floats, stages: Floats) -> None:
    """Rows 0 to 6 of `stages` are slopes. Leave the new value in 7 and the error in 9."""
    k1, k2, k3, k4, k5 = stages[0], stages[1], stages[2], stages[3], stages[4]
    k6, k7, new, trial, error = stages[5], stages[6], stages[7], stages[8], stages[9]
    size = len(y)
    for i in range(size):
        trial[i] = y[i] + h / 5 * k1[i]
    call(rates, (t + h / 5, k, trial, p, k2))
    for i in range(size):
        trial[i] = y[i] + h * (3 / 40 * k1[i] + 9 / 40 * k2[i])
    call(rates, (t + 0.3 * h, k, trial, p, k3))
    for i in range(size):
        trial[i] = y[i] + h * (44 / 45 * k1[i] - 56 / 15 * k2[i] + 32 / 9 * k3[i])
    call(rates, (t + 0.8 * h, k, trial, p, k4))
    for i in range(size):
        trial[i] = y[i] + h * (
            19372 / 6561 * k1[i] - 25360 / 2187 * k2[i] + 64448 / 6561 * k3[i] - 212 / 729 * k4[i]
        )
    call(rates, (t + 8 / 9 * h, k, trial, p, k5))
    for i in range(size):
        trial[i] = y[i] + h * (
            9017 / 3168 * k1[i] - 355 / 33 * k2[i] + 46732 / 5247 * k3[i]
            + 49 / 176 * k4[i] - 5103 / 18656 * k5[i]
        )  # fmt: skip
    call(rates, (t + h, k, trial, p, k6))
    for i in range(size):
        new[i] = y[i] + h * (
            35 / 384 * k1[i] + 500 / 1113 * k3[i] + 125 / 192 * k4[i]
            - 2187 / 6784 * k5[i] + 11 / 84 * k6[i]
        )  # fmt: skip
    call(rates, (t + h, k, new, p, k7))
    for i in range(size):
        error[i] = h * (
            71 / 57600 * k1[i] - 71 / 16695 * k3[i] + 71 / 1920 * k4[i]
            - 17253 / 339200 * k5[i] + 22 / 525 * k6[i] - k7[i] / 40
        )  # fmt: skip


@helper
def limited_by_stability(h: float, stages: Floats, floors: Floats, rtol: float) -> bool:
    """Whether the step is too long, for the fastest rate that it meets, to be following that."""
    slopes, values, of_derivatives = 0.0, 0.0, 0.0
    for i in range(len(floors)):
        scale = 1 / (floors[i] + rtol * abs(stages[7, i]))
        slopes += (scale * (stages[6, i] - stages[5, i])) ** 2
        values += (scale * (stages[7, i] - stages[8, i])) ** 2
    for i in range(len(floors), stages.shape[1]):
        of_derivatives += (h * (stages[6, i] - stages[5, i])) ** 2
        of_derivatives -= 4 * (stages[7, i] - stages[8, i]) ** 2
    return bool(h * h * slopes > min(4.0, 400 * rtol**0.4) * values or of_derivatives > 0)
