"""A command for each verb. A flag takes the place of the study's key of the same name."""

import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any

from fitpop._core.errors import SettingError
from fitpop._core.verbs import VERBS, Option
from fitpop.cli._options import Shared, option, output_file

# By kind of option, what Typer reads and how the help shows it.
_FLAGS: dict[str, tuple[Any, str | None]] = {
    "whole": (int, None),
    "starts": (int, None),
    "origins": (int, None),
    "number": (float, None),
    "numbers": (str, "1,0.5,0.1"),
    "text": (str, None),
    "source": (str, None),
    "texts": (list[str], None),
    "flag": (bool, None),
    "off": (bool, None),
    "time": (str, "TIME"),
    "times": (list[str], "TIME"),
    "changes": (list[str], "NAME=VALUE"),
}
_FILES = {
    "export": "Write the result's table as .csv, .tsv or .tex.",
    "draws": "Write every draw as .csv or .tsv.",
    "hubverse": "Write quantiles in the forecast hubs' columns.",
    "save": "Save the result, with its data, for fitpop.load.",
    "plot": "Draw the result as .png, .svg or .pdf.",
    "checkpoint": "Keep the run here as it goes, and resume from it.",
}


def command_for(name: str) -> Callable[..., None]:
    verb = VERBS[name]
    flags = {one.flag or one.key: one for one in verb.options if one.help}

    def command(shared: Shared, **given: Any) -> None:
        from fitpop.cli._session import opened

        files = {key: path for key in _FILES if (path := given.pop(key, None)) is not None}
        with opened(shared, _as_keys(name, flags, given)) as session:
            session.check_outputs(files)
            session.finish(name, files)

    annotations = {"shared": Shared} | {flag: _annotation(flag, one) for flag, one in flags.items()}
    for key in ("export", *verb.files):
        annotations[key] = Annotated[Path | None, output_file(_FILES[key])]
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    parameters = [
        inspect.Parameter(n, kind, default=None, annotation=a) for n, a in annotations.items()
    ]
    vars(command)["__signature__"] = inspect.Signature(parameters)
    command.__name__ = name
    command.__doc__ = f"{verb.help}\n\nExample: `fitpop {name.replace('_', '-')} {verb.example}`"
    return command


def _annotation(flag: str, one: Option) -> Any:
    (kind, metavar), spelled = _FLAGS[one.kind], flag.replace("_", "-")
    names = f"--{spelled}/--no-{spelled}" if one.kind == "flag" else f"--{spelled}"
    return Annotated[kind | None, option(one.help, names, metavar=metavar)]


def _as_keys(table: str, flags: Mapping[str, Option], given: Mapping[str, Any]) -> dict[str, Any]:
    """The flags that were given, as changes to the study."""
    from fitpop.cli._settings import assignments, read_time

    readers: dict[str, Callable[[Any], Any]] = {
        "off": lambda _: False,
        "numbers": lambda text: text.strip("[] ").split(","),
        "time": read_time,
        "times": lambda texts: [read_time(text) for text in texts],
    }
    changes: dict[str, Any] = {}
    setters: dict[str, str] = {}
    for flag, value in given.items():
        kind, key = flags[flag].kind, f"{table}.{flags[flag].key}"
        if value is None or value == []:
            continue
        if setters.setdefault(key, flag) != flag:
            raise SettingError(f"Give --{setters[key]} or --{flag}, and not both.")
        if kind == "changes":
            changes |= assignments(f"--{flag}", value, f"{key}.")
        else:
            changes[key] = readers[kind](value) if kind in readers else value
    return changes
