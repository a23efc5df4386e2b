"""The command that drafts a study for a table."""

import functools
import os
import re
import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fitpop._core.advice import for_command
from fitpop._core.doubts import Doubt
from fitpop._core.errors import DataError, SettingError, shorten
from fitpop._core.files import expanded, write_atomically
from fitpop.cli._messages import tell
from fitpop.cli._options import Json, option, output_file

if TYPE_CHECKING:
    from fitpop.study import Answers, Draft, Option, Question


_guess = functools.partial(option, panel="In place of a guess")
_choosing = functools.partial(option, panel="Choosing rows")
_reading = functools.partial(option, panel="For an ambiguous file")


def init(
    data: Annotated[
        Path,
        typer.Argument(metavar="DATA", help="A CSV, text, Excel or R file.", show_default=False),
    ],
    output: Annotated[
        Path | None,
        output_file("The study to write. By default DATA.toml, here.", "--output", "-o"),
    ] = None,
    force: Annotated[bool, option("Replace an existing study.", "--force", panel="Output")] = False,
    time: Annotated[
        str | None, _guess("The column of times, or year,week.", metavar="COLUMN")
    ] = None,
    counts: Annotated[
        list[str] | None,
        _guess("The counts: a column or a sum. Twice for prey and predator.", metavar="COLUMN"),
    ] = None,
    meaning: Annotated[str | None, _guess("new, cumulative, current, or signal.")] = None,
    dated: Annotated[str | None, _guess("Whether a date is its period's start or end.")] = None,
    rows: Annotated[
        str | None, _guess("Rows that share a time: add, replicates, or cases for a line list.")
    ] = None,
    model: Annotated[str | None, _guess("sir, logistic or lotka_volterra.")] = None,
    infectious_period: Annotated[
        float | None, _guess("In the unit of time; days for dates.")
    ] = None,
    generation_interval: Annotated[
        tuple[float, float] | None, _guess("In place of that, for SEIR.", metavar="MEAN SD")
    ] = None,
    transmission: Annotated[str | None, _guess("constant for one wave, or changing.")] = None,
    since: Annotated[
        str | None, _choosing("Leave out the data before this time.", metavar="TIME")
    ] = None,
    until: Annotated[
        str | None, _choosing("Leave out the data after this time.", metavar="TIME")
    ] = None,
    where: Annotated[
        list[str] | None,
        _choosing("Keep the rows with this label. May be repeated.", metavar="COLUMN=LABEL"),
    ] = None,
    by: Annotated[
        list[str] | None, _choosing("Fit the rows in groups, by this column.", metavar="COLUMN")
    ] = None,
    sheet: Annotated[str | None, _reading("The sheet, by name or by number from 1.")] = None,
    encoding: Annotated[str | None, _reading("Such as cp1251.")] = None,
    separator: Annotated[str | None, _reading("The character between cells.")] = None,
    header: Annotated[int | None, _reading("The line of the column names; 0 for none.")] = None,
    names: Annotated[str | None, _reading("A name for each column, with commas between.")] = None,
    decimal: Annotated[str | None, _reading("The decimal mark: a point or a comma.")] = None,
    dayfirst: Annotated[
        bool | None, _reading("Whether 03/04 is in April or March.", "--dayfirst/--monthfirst")
    ] = None,
    date_format: Annotated[str | None, _reading("A strptime format, such as %y%m%d.")] = None,
    missing: Annotated[
        list[str] | None, _reading("A spelling of no value. May be repeated.")
    ] = None,
    json: Json = False,
) -> None:
    """Write a study for your table, with its guesses stated.

    It finds the time and the counts, or asks where it cannot be sure. Then it tries the set-ups
    that the data call for, writes one, and keeps the others as comments.

    Example: `fitpop init cases.csv --infectious-period 14`
    """
    from fitpop.cli._json import print_json
    from fitpop.cli._settings import labels_from, read_time, require_writable
    from fitpop.cli._terminal import listed, say
    from fitpop.study import Answers

    data = expanded(data)
    study = output or Path(f"{data.stem}.toml")
    require_writable([study], [data])
    if os.path.lexists(study) and not force:
        raise SettingError(
            f"{shorten(str(study), 200)} exists. Choose another name with --output, or replace "
            "it with --force."
        )
    reading = {
        # A sheet named for a year is more likely than a two-thousandth one.
        "sheet": int(sheet) if sheet and sheet.isdecimal() and len(sheet) < 3 else sheet,
        "encoding": encoding,
        "separator": "\t" if separator in ("\\t", "tab") else separator,
        "header": header,
        "names": None if names is None else names.split(","),
        "decimal": decimal,
        "dayfirst": dayfirst,
        "date_format": date_format,
        "missing": missing or None,
    }
    given = {key: value for key, value in reading.items() if value is not None}
    answers = Answers(
        given, time, counts or [], meaning, model, infectious_period, transmission,
        read_time(since), read_time(until), labels_from(where), by or [], rows, dated,
        generation_interval,
    )  # fmt: skip
    may_prompt = not json and all(one and one.isatty() for one in (sys.stdin, sys.stderr))
    draft, doubts = _drafted(data, study, answers, may_prompt)
    write_atomically(study, draft.text.encode(errors="replace"))
    if json:
        worded = list(map(for_command, doubts))
        document = {"output": str(study), "guesses": draft.guesses, "warnings": worded}
        print_json(document | {"trial": draft.trial})
        return
    say(f"Wrote {study}. A trial fit of it is {draft.trial.verdict}.", "bold")
    listed(draft.guesses, "Check these guesses, in the file or with `fitpop init --help`")
    listed(doubts, "Warnings")
    say(f"Next: fitpop report {_as_argument(str(study))}")


def _drafted(
    data: Path, study: Path, answers: "Answers", may_prompt: bool
) -> tuple["Draft", list[Doubt]]:
    from fitpop.cli._progress import showing_progress
    from fitpop.study import Question, draft_study

    while True:
        doubts: list[Doubt] = []
        try:
            with showing_progress():
                draft = draft_study(data, study, answers, doubts)
        except Question as question:
            answers = answers.with_option(_answer(question, may_prompt))
        except BaseException:
            for doubt in doubts:
                tell("Warning: " + doubt)
            raise
        else:
            return draft, list(dict.fromkeys(doubts))


def _answer(question: "Question", may_prompt: bool) -> "Option":
    """List the options, and take one from a terminal. Anywhere else, stop."""
    flags = [" ".join(f"{o.flag} {_as_argument(v)}" for v in o.values) for o in question.options]
    tell(str(question))
    for number, (flag, one) in enumerate(zip(flags, question.options, strict=True), 1):
        tell(f"  {f'{number}. ' * may_prompt}{flag}  ({one.remark})")
    while may_prompt:
        print("Type a number, or nothing to stop: ", end="", file=sys.stderr, flush=True)
        reply = sys.stdin.readline().strip()
        if reply in map(str, range(1, len(flags) + 1)):
            return question.options[int(reply) - 1]
        may_prompt = bool(reply)
    names = " or ".join(dict.fromkeys(one.flag for one in question.options))
    raise DataError(f"{question} Run init again with {names}, as listed above.")


def _as_argument(text: str) -> str:
    """`text` as it is typed in a shell. cmd.exe knows only double quotes."""
    if re.fullmatch(r"[\w./:=-]+", text):
        return text
    if os.name == "nt" or not re.search(r'[$`"\\!]', text):
        return f'"{text}"'
    return shlex.quote(text)
