"""What an event does to a covariance. Only generated modules import this."""

from fitpop._core.arrays import Floats, Ints
from fitpop.compiler._native import helper


@helper
def transform(y: Floats, width: int, places: Ints, slopes: Floats, work: Floats, k: int) -> None:
    """V becomes GVGᵀ, in a row of moments and `k` rows of derivatives. `slopes` has G by row."""
    size = len(places)
    for d in range(k, -1, -1):  # The values last, since their derivatives need the old ones.
        for i in range(size):
            for j in range(size):
                product, change = 0.0, 0.0
                for m in range(size):
                    product += slopes[0, i, m] * y[places[m, j]]
                    change += slopes[d, i, m] * y[places[m, j]]
                    change += slopes[0, i, m] * y[d * width + places[m, j]]
                work[0, i, j], work[1, i, j] = product, change if d else 0.0
        for i in range(size):
            for j in range(i + 1):
                total = 0.0
                for m in range(size):
                    total += work[0, i, m] * slopes[d, j, m] + work[1, i, m] * slopes[0, j, m]
                y[d * width + places[i, j]] = total
