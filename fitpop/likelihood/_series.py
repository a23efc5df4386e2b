"""One observed series, ready to be scored."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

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
    spreads: tuple[Expression, ...]

    @property
    def spread_names(self) -> list[str]:
        return [name for spread in self.spreads for name in spread.names]

    def spreads_at(self, values: Mapping[str, Any]) -> list[Any]:
        return [spread.evaluate(values) for spread in self.spreads]
