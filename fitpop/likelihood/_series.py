"""One observed series, ready to be scored."""

from dataclasses import dataclass

from fitpop._core.arrays import Floats, Ints
from fitpop.likelihood._predictor import Output
from fitpop.model._expression import Expression
from fitpop.noise import Noise


@dataclass(frozen=True, eq=False)
class Series:
    """The scored rows of one series, in order of time. `rows` are their places in the table."""

    label: str
    output: Output
    rows: Ints
    observed: Floats
    weights: Floats | None
    noise: Noise | None
    spread: Expression | None
