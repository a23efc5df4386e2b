"""PEtab problems with SBML models, read into the tables of a study. `load_study` uses this."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

from fitpop._core.errors import ModelError, SettingError

__all__: list[str] = []


def translated(
    file: Path, data: str | os.PathLike[str] | pd.DataFrame | None
) -> tuple[dict[str, Any], pd.DataFrame, list[Path]]:
    """A study's tables, its data, and the files that were read. `data` has other measurements."""
    try:
        from fitpop.petab._study import study_of
    except ModuleNotFoundError as error:
        raise SettingError(
            f"PEtab needs {error.name}, which is not installed. Run: pip install 'fitpop[petab]'"
        ) from None
    try:
        return study_of(file, data)
    except RecursionError:
        raise ModelError("Its formulas, rules or functions nest too deeply.") from None
