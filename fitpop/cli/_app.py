"""The commands, gathered. Their modules import the library only when a command runs."""

from typing import Annotated

import typer

from fitpop._core.verbs import VERBS
from fitpop._version import __version__
from fitpop.cli import _init, _lists, _report, _simulate
from fitpop.cli._commands import command_for
from fitpop.cli._options import on_a_study

app = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
    context_settings={"help_option_names": ["--help", "-h"]},
    epilog="Try `fitpop report niamey`. For your own counts, start with `fitpop init FILE`.",
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"fitpop {__version__}")
        raise typer.Exit


@app.callback()
def _fitpop(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_print_version)
    ] = False,
) -> None:
    """Fit population models to counts, and learn how far the answer can be trusted."""


for _command in (_init.init, _lists.studies, _lists.models):
    app.command(rich_help_panel="Start")(_command)
app.command(rich_help_panel="Fit")(on_a_study(_report.report))
for _name, _verb in VERBS.items():
    app.command(rich_help_panel=_verb.panel)(on_a_study(command_for(_name)))
app.command(rich_help_panel="Run forward")(on_a_study(_simulate.simulate))
