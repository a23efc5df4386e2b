"""The tables that ship with fitpop."""

from pathlib import Path

import pandas as pd

from fitpop._core.errors import require_known
from fitpop.tables import read_table

_PACKAGE = Path(__file__).resolve().parents[1]


def folder() -> Path:
    """The folder of bundled files: `data/` in a checkout, else its copy inside the package."""
    checkout, installed = _PACKAGE.parent / "data", _PACKAGE / "_data"
    # Beside an installed package, a folder named data belongs to someone else.
    is_checkout = (checkout / "niamey_biweekly.csv").is_file()
    return checkout if is_checkout else installed


def names() -> list[str]:
    """The names of the bundled tables."""
    return sorted(file.stem for file in folder().glob("*.csv"))


def load(name: str) -> pd.DataFrame:
    """A bundled table: "niamey_biweekly", "boarding_school" or "hare_lynx"."""
    require_known("data set", [name], names())
    return read_table(folder() / f"{name}.csv")
