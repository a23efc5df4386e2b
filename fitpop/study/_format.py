"""Every key of a study file. Most are the keyword arguments of the function that they feed."""

from dataclasses import replace
from typing import Any

from fitpop._core.errors import SettingError, shorten
from fitpop._core.verbs import VERBS, Verb
from fitpop.noise import Noise
from fitpop.parameters import PRIOR_SHAPES, Curve, Param
from fitpop.solvers import Solver
from fitpop.study._schema import (
    EXPRESSION,
    FLAG,
    MOMENT,
    NUMBER,
    NUMBERS,
    TEXT,
    TEXTS,
    TIME,
    VALUE,
    WHOLE,
    ByName,
    ByStratum,
    Choice,
    Either,
    ListOf,
    NumberOrColumn,
    OneOf,
    Plain,
    Schema,
    Table,
    UnknownKey,
    WithKey,
    checked,
    choice_of,
)

VERSION = 2

_PRIOR = Choice(
    "prior",
    lambda: {
        name: Table(dict.fromkeys([*shapes, "loc", "scale"], NUMBER), shapes)
        for name, shapes in PRIOR_SHAPES.items()
    },
)
_PARAM = Table(
    {"start": VALUE, "lower": VALUE, "upper": VALUE, "prior": _PRIOR, "each": Either(FLAG, TEXT)},
    ["start"],
    "a table such as { start = 1, lower = 0 }",
)
_NAMES = Either(TEXT, TEXTS)
SOLVER = choice_of("solver", Solver)
_NOISE = choice_of("noise", Noise, " Define a noise model of your own before fp.load_study.")
READING: dict[str, Schema] = {
    "sheet": Either(TEXT, WHOLE),
    "encoding": TEXT,
    "separator": TEXT,
    "header": WHOLE,
    "names": TEXTS,
    "decimal": TEXT,
    "dayfirst": FLAG,
    "date_format": TEXT,
    "missing": ListOf(EXPRESSION, 'a list such as ["none", -999]'),
    "text": TEXTS,
}
_REPORTS = dict.fromkeys(["file", "event", "report", "count", "editions"], TEXT)
_DELAY = Either(
    WithKey("name", _PRIOR, "a distribution"),
    WithKey("weights", Table({"weights": NUMBERS, "stderr": NUMBERS}), "weights"),
    WithKey("file", Table({**_REPORTS, "as_of": TIME, **READING}, ["event", "report"]), "a file"),
    Table(
        dict.fromkeys(["mean", "sd"], Either(EXPRESSION, _PARAM)),
        ["mean", "sd"],
        "a table such as { mean = 18, sd = 8 }",
    ),
)
_OBSERVE = Table(
    {
        "data": TEXT,
        "model": TEXT,
        "noise": _NOISE,
        "window": EXPRESSION,
        "weights": EXPRESSION,
        "cumulative": FLAG,
        "label": TEXT,
        "below": EXPRESSION,
        "above": EXPRESSION,
        "delay": _DELAY,
        "incomplete": _DELAY,
        "as_of": TIME,
        "weekday": FLAG,
        "dated": TEXT,
        "resets": TEXT,
    },
    ["data", "model"],
)
_LABEL = Plain("a label", (*TIME.types, bool))
_DATA = Table(
    {
        "file": TEXT,
        "url": TEXT,
        "sha256": TEXT,
        "time": _NAMES,
        "t0": TIME,
        "by": _NAMES,
        "since": TIME,
        "until": TIME,
        "where": ByName(Either(_LABEL, ListOf(_LABEL, "a list of labels"))),
        "add_up": Table({"time": _NAMES, "value": TEXT, "series": TEXTS}, ["value"]),
        **READING,
        "widen": Table(
            {"time": _NAMES, "series": TEXT, "value": TEXT, "duplicates": TEXT}, ["series", "value"]
        ),
        "lengthen": Table(
            {"columns": TEXTS, "series": TEXT, "value": TEXT, "dayfirst": FLAG}, ["series", "value"]
        ),
        "count_cases": Table({"time": TEXT, "every": NUMBER, "by": TEXT, "end": TIME}),
    },
    ["time"],
)
_TIMES = ListOf(MOMENT, "a list of numbers or dates")
# In place of lists, a covariate may name columns: of the study's table, or of another file.
_COVARIATE: dict[str, Schema] = {
    "times": Either(TEXT, _TIMES),
    "values": Either(TEXT, NUMBERS),
    "file": TEXT,
    **READING,
}


def _curve_tables() -> dict[str, Table]:
    tables = dict(choice_of("curve", Curve, classes={Param: _PARAM}).tables)
    return tables | {"covariate": Table({**tables["covariate"].keys, **_COVARIATE})}


_CURVE = WithKey(
    "name", Choice("curve", _curve_tables), 'a curve such as { name = "smooth", start = 1 }'
)
_WHEN = Plain("a time or a condition", TIME.types)
_EVENT = Table(
    {
        "when": Either(_WHEN, ListOf(TIME, "a list of times")),
        "values": ByName(EXPRESSION),
        **dict.fromkeys(["initially", "persistent", "values_at_trigger"], FLAG),
    },
    ["when", "values"],
)
_FACTORS = ListOf(EXPRESSION, "a list with an entry for each stage")
_MODEL = Table(
    {
        "name": TEXT,
        "states": TEXTS,
        "strata": ByName(ListOf(Either(TEXT, WHOLE), 'a list such as ["child", "adult"]')),
        "flows": ByName(TEXT),
        "equations": ByName(EXPRESSION),
        "derived": ByName(EXPRESSION),
        "events": ByName(_EVENT, "tables headed [model.events.NAME]"),
        "white_noise": ByName(EXPRESSION),
        "stages": Either(WHOLE, ByName(WHOLE)),
        "as_flows": FLAG,
        "phi": TEXT,
        "defaults": ByName(NUMBER),
        # What the catalogue's functions take.
        "generation_interval": NUMBERS,
        "infectivity": _FACTORS,
        "exit_rates": _FACTORS,
    },
    expected='a table headed [model], with a key such as name = "sir"',
)
_VALUES = ByName(VALUE)
_OPTION_KINDS: dict[str, Schema] = {
    "whole": WHOLE,
    "number": NUMBER,
    "numbers": NUMBERS,
    "text": TEXT,
    "texts": TEXTS,
    "flag": FLAG,
    "off": FLAG,
    "time": TIME,
    "times": ListOf(TIME, "a list of numbers or dates"),
    "values": _VALUES,
    "changes": ByName(EXPRESSION),
    "starts": Either(WHOLE, ListOf(_VALUES, "a list such as [{ beta = 1 }]")),
    "origins": Either(WHOLE, _TIMES),
    "infections": Either(TEXTS, ByName(TEXT)),
    "source": OneOf("source", ["fit", "bootstrap", "posterior"]),
}


def _table_of(verb: Verb) -> Table:
    """Where two flags set one key, the first says what the key takes."""
    keys: dict[str, Schema] = {}
    for option in verb.options:
        keys.setdefault(option.key, _OPTION_KINDS[option.kind])
    return Table(keys)


_STUDY = Table(
    {
        "format": WHOLE,
        "title": TEXT,
        "notes": _NAMES,
        "data": _DATA,
        "model": _MODEL,
        "params": ByName(Either(VALUE, _CURVE, _PARAM)),
        "initial": ByName(EXPRESSION),
        "steady_state": Table(
            {
                "params": ByName(EXPRESSION),
                "reset": ByName(EXPRESSION),
                "groups": ListOf(TIME, 'a list such as ["treated"]'),
            }
        ),
        "derived": ByName(EXPRESSION),
        "solver": SOLVER,
        "observe": Either(ListOf(_OBSERVE, "tables headed [[observe]]"), _OBSERVE),
        **{name: _table_of(verb) for name, verb in VERBS.items()},
        "simulate": Table(
            {
                "until": TIME,
                "t0": MOMENT,
                "every": NUMBER,
                "times": _TIMES,
                "solver": SOLVER,
                "params": ByName(Either(VALUE, NUMBERS, _CURVE)),
                "initial": ByName(Either(EXPRESSION, NUMBERS)),
                "replicates": WHOLE,
                "seed": WHOLE,
                "group": TIME,
            }
        ),
    },
    ["model"],
)


def checked_study(tables: dict[str, Any]) -> dict[str, Any]:
    """The study's tables with every key known and of the right kind, used by a command or not."""
    version = tables.get("format", VERSION)
    if type(version) is int and not 1 <= version <= VERSION:
        raise SettingError(
            f"format is {shorten(version)}, but this fitpop reads formats 1 to {VERSION}. "
            "A later format needs a later fitpop."
        )
    try:
        return _with_strata(_with_groups(tables), tables).read(tables, "")
    except UnknownKey as error:
        raise SettingError(error.message + _where_key_belongs(error.name)) from None


def _with_groups(tables: dict[str, Any]) -> Table:
    """The study's schema. With groups, a parameter may name a column."""
    if not isinstance(tables.get("data"), dict) or "by" not in tables["data"]:
        return _STUDY
    value = NumberOrColumn("a number or a column", TIME.types)
    return replace(_STUDY, keys={**_STUDY.keys, "params": ByName(Either(value, _CURVE, _PARAM))})


def _with_strata(study: Table, tables: dict[str, Any]) -> Table:
    """With strata, a value may be given for each, or be read from a file."""
    model = tables.get("model")
    if not isinstance(model, dict) or "strata" not in model:
        return study
    strata = checked(_MODEL.keys["strata"], model["strata"], "model.strata")
    labels = {str(label) for own in strata.values() for label in own}
    file = WithKey("file", Table({"file": TEXT, **READING}), 'a table such as { file = "…" }')

    def widened(table: Any, *keys: str) -> Table:
        changed = {}
        for key in keys:
            item = table.keys[key].item
            changed[key] = ByName(
                ByStratum(Either(file, item) if key == "params" else item, labels)
            )
        wider: Table = replace(table, keys={**table.keys, **changed})
        return wider

    study = widened(study, "params", "initial")
    inner = {"model": ["defaults"], "simulate": ["params", "initial"], "forecast": ["change"]}
    inner["steady_state"] = ["params", "reset"]
    tables = {name: widened(study.keys[name], *keys) for name, keys in inner.items()}
    return replace(study, keys={**study.keys, **tables})


def _where_key_belongs(name: str) -> str:
    """TOML puts a key into the last table above it, which is easily the wrong one."""
    if name in ("format", "title", "notes"):
        return f" {name} belongs at the top of the file, above the first [table]."
    tables = {f"[{key}]": kind for key, kind in _STUDY.keys.items() if isinstance(kind, Table)}
    tables |= {"[[observe]]": _OBSERVE, "[solver]": Table({"step": NUMBER})}
    homes = [heading for heading, table in tables.items() if name in table.keys]
    return f" {name} is a key of {' and '.join(homes)}." if homes else ""
