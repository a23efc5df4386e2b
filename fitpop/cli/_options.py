"""The arguments that several commands share."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from fitpop._core.files import expanded


def option(help: str, *names: str, metavar: str | None = None, panel: str | None = None) -> Any:
    return typer.Option(
        *names,
        help=help,
        metavar=metavar,
        rich_help_panel=panel,
        show_default=False,
        callback=_in_home if metavar == "FILE" else None,
    )


def _in_home(file: Path | None) -> Path | None:
    """cmd.exe leaves ~ as it is, and so does any shell in --data=~/cases.csv."""
    return file and expanded(file)


def output_file(help: str, *names: str) -> Any:
    return option(help, *names, metavar="FILE", panel="Output")


def assignment(help: str, *names: str) -> Any:
    return option(f"{help} May be repeated.", *names, metavar="NAME=VALUE")


Json = Annotated[bool, option("Print JSON, and nothing else, on stdout.", "--json", panel="Output")]
Export = Annotated[Path | None, output_file("Write the result's table as .csv, .tsv or .tex.")]
Seed = Annotated[int | None, option("The seed of the random numbers.")]
Until = Annotated[str | None, option("The last time: a number or a date.", metavar="TIME")]
Since = Annotated[
    str | None, option("Leave out the data before this time.", metavar="TIME", panel="Study")
]
Where = Annotated[
    list[str] | None,
    option(
        "Keep the rows with this label. May be repeated.", metavar="COLUMN=LABEL", panel="Study"
    ),
]


def _data_until(*names: str) -> Any:
    help = "Leave out the data after this time."
    return option(help, *names, "--data-until", metavar="TIME", panel="Study")


# The short name, for a command that has no forecast or run for it to end.
DataUntil = Annotated[str | None, _data_until("--until")]


@dataclass(frozen=True)
class Shared:
    """What every command on a study takes."""

    study: Annotated[
        str,
        typer.Argument(
            metavar="STUDY",
            help="A TOML file, a PEtab problem's YAML file, or a name from `fitpop studies`.",
            show_default=False,
        ),
    ]
    data: Annotated[
        Path | None,
        option("Use this table in place of the study's.", metavar="FILE", panel="Study"),
    ] = None
    by: Annotated[
        list[str] | None,
        option("Fit the rows in groups, by this column.", metavar="COLUMN", panel="Study"),
    ] = None
    since: Since = None
    data_until: Annotated[str | None, _data_until()] = None
    where: Where = None
    solver: Annotated[
        str | None,
        option(
            "Such as ode, mickens, linear-noise, gillespie or euler-multinomial.", panel="Study"
        ),
    ] = None
    step: Annotated[float | None, option("The step of the solver.", panel="Study")] = None
    changes: Annotated[
        list[str] | None,
        option(
            "Change any key of the study, as in params.N=800. May be repeated.",
            "--set",
            metavar="KEY=VALUE",
            panel="Study",
        ),
    ] = None
    download: Annotated[
        bool, option("Let a study that is not bundled fetch its url.", "--download", panel="Study")
    ] = False
    scheduler: Annotated[
        str | None, option("Run parallel work on this Dask scheduler.", metavar="ADDRESS")
    ] = None
    json: Json = False


def on_a_study(command: Callable[..., None]) -> Callable[..., None]:
    """Turn a command's first parameter, a `Shared`, into the arguments that Typer reads."""
    shared = list(inspect.signature(Shared).parameters.values())
    own = list(inspect.signature(command).parameters.values())[1:]
    if all(one.name != "until" for one in own):
        shared = [p.replace(annotation=DataUntil) if p.name == "data_until" else p for p in shared]

    @functools.wraps(command)
    def run(**given: Any) -> None:
        common = Shared(*(given.pop(field.name) for field in dataclasses.fields(Shared)))
        command(common, **given)

    parameters = [shared[0], *own, *shared[1:]]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run
