"""Results as strict JSON."""

import datetime
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fitpop._core.doubts import Doubt
from fitpop._core.verbs import VERBS
from fitpop._version import __version__

VERSION = 2

_BY_CLASS = {verb.result.rpartition(".")[2]: verb for verb in VERBS.values()}


def fields_of(result: Any) -> dict[str, Any]:
    """What its verb lists of a result, or else all the fields of a dataclass."""
    if (verb := _BY_CLASS.get(type(result).__name__)) is None:
        return dict(vars(result))
    fields = {}
    if hasattr(fit := getattr(result, "_basis", result), "describes_data"):
        fields["describes_data"] = fit.describes_data
    for name in verb.json.split():
        if (value := getattr(result, name.removesuffix("?"))) is not None or name[-1] != "?":
            fields[name.removesuffix("?")] = value.to_dict() if name == "correlation" else value
    doubts = getattr(result, "doubts", result.warnings)
    return fields | {"warnings": result.warnings, "doubts": list(map(described, doubts))}


def described(doubt: Doubt) -> dict[str, Any]:
    """With its finding and its advice in the command line's terms."""
    return {"code": doubt.code, "subject": doubt.subject, **doubt.to_dict()["command"]}


def print_json(document: Mapping[str, Any]) -> None:
    whole = {"format": VERSION, "fitpop": __version__, **document}
    print(json.dumps(_plain(whole), indent=2, allow_nan=False), flush=True)


def _plain(value: Any) -> Any:
    """JSON has no NaN and no infinity: both are null."""
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, str | int):
        return value
    if value is None or value is pd.NaT or value is pd.NA:
        return None
    if isinstance(value, pd.DataFrame):
        return _plain(value.to_dict("records"))
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): _plain(one) for key, one in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(one) for one in value]
    if isinstance(value, datetime.date):
        return value.isoformat().removesuffix("T00:00:00")
    return _plain(fields_of(value))
