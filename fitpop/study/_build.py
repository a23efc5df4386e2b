"""Checked tables to the objects that they describe."""

import inspect
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from fitpop import models
from fitpop._core import kinds
from fitpop._core.errors import SettingError
from fitpop.model import Event, Model
from fitpop.noise import Noise
from fitpop.parameters import Curve, has_date
from fitpop.problem import PREVIOUS, WINDOWS, Delay, Observe, Param
from fitpop.study._data import covariate_from, labelled_from, parameter_table
from fitpop.study._format import READING
from fitpop.study._schema import NUMBER, chosen, prefix_errors
from fitpop.tables import reporting_delay


def model_from(table: Mapping[str, Any]) -> Model:
    """The model that the table declares, or else the one of the catalogue that it names."""
    declare: Callable[..., Model] = Model
    options, what = dict(table), "a model with flows or equations of its own"
    events, noise = {}, options.pop("white_noise", {})
    as_flows = options.pop("as_flows", False)
    stages = options.pop("stages") if isinstance(options.get("stages"), Mapping) else {}
    for name, event in options.pop("events", {}).items():
        with prefix_errors(f"model.events.{name}"):
            events[name] = Event(**event)
    with prefix_errors("model"):
        is_closed_form = "derived" in table and table.get("name") not in models.catalogue()
        if "flows" not in table and "equations" not in table and not is_closed_form:
            if "name" not in table:
                raise SettingError('Give a name from the catalogue, such as "sir", or flows.')
            catalogue = models.catalogue()
            what = chosen("model", options.pop("name"), catalogue)
            declare = catalogue[what]
        takes = [name for name in inspect.signature(declare).parameters if name != "example"]
        for name in options:
            if name == "stages" and what != "sirs":
                raise SettingError("stages does not apply as one number. Write stages = { I = 3 }.")
            if name not in takes:
                hint = " Put further quantities under [derived]." * (name == "derived")
                raise SettingError(
                    f"{name} does not apply to {what}, which takes "
                    f"{', '.join(takes) or 'no other key'}.{hint}"
                )
        if declare is Model:
            model = Model(**options, stages=stages, events=events, white_noise=noise)
            return model.as_flows() if as_flows else model
        model = declare(**options)
        added = {"events": events, "white_noise": noise, "stages": stages}
        return model._with(**added) if any(added.values()) else model


def kind_from(base: type, table: Mapping[str, Any], key: str) -> Any:
    """The solver, noise model or other kind below `base` that the table names."""
    name, options = _split(table)
    with prefix_errors(key):
        return kinds.by_study_name(base)[name](**options)


def param_from(key: str, value: Any, folder: Path) -> Any:
    """A `Param` or a curve for a table. A file that it names is counted from `folder`."""
    if isinstance(value, list):
        return [param_from(f"{key}[{at}]", one, folder) for at, one in enumerate(value, 1)]
    if not isinstance(value, Mapping):
        return value
    if "name" in value:
        parts = {part: param_from(f"{key}.{part}", one, folder) for part, one in value.items()}
        if value["name"] == "covariate":
            with prefix_errors(key):
                parts = covariate_from(parts, folder)
        return kind_from(Curve, parts, key)
    if "file" in value:
        with prefix_errors(key):
            return labelled_from(value, folder)
    if "start" not in value:
        return {label: param_from(f"{key}.{label}", one, folder) for label, one in value.items()}
    with prefix_errors(f"{key}.prior"):
        prior = _prior(value["prior"]) if "prior" in value else None
    with prefix_errors(key):
        param = Param(**{**value, "prior": prior})
        name = key.partition("params.")[2] or key.rpartition(".")[2]
        return param if has_date(param) else param._checked(name)


def observe_from(table: Mapping[str, Any], key: str, folder: Path) -> Observe:
    options = dict(table)
    if "noise" in table:
        options["noise"] = kind_from(Noise, table["noise"], f"{key}.noise")
    if table.get("window", PREVIOUS) not in WINDOWS:
        options["window"] = NUMBER.read(table["window"], f'{key}.window, unless "{PREVIOUS}",')
    for name in table.keys() & {"delay", "incomplete"}:
        options[name] = _delay(table[name], f"{key}.{name}", folder)
    with prefix_errors(key):
        return Observe(**options)


def _delay(table: Mapping[str, Any], key: str, folder: Path) -> Delay:
    parts = {name: param_from(f"{key}.{name}", one, folder) for name, one in table.items()}
    with prefix_errors(key):
        if "file" in table:
            own = {name: one for name, one in table.items() if name not in ("file", *READING)}
            return reporting_delay(parameter_table(table, folder), **own)
        return Delay(_prior(table)) if "name" in table else Delay(**parts)


def _prior(table: Mapping[str, Any]) -> Any:
    from scipy import stats

    name, options = _split(table)
    prior = getattr(stats, name)(**options)
    if not math.isfinite(prior.median()):
        given = ", ".join(f"{key} = {value:g}" for key, value in options.items())
        raise SettingError(f"scipy.stats.{name} is not defined for {given}.")
    return prior


def _split(table: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
    return table["name"], {key: value for key, value in table.items() if key != "name"}
