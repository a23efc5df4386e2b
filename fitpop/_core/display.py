"""How results print, in a terminal and in a notebook."""

import html
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fitpop._core.arrays import Floats
from fitpop._core.errors import printable

_LETTERS = """alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma
tau upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"""
GREEK = dict(zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ", _LETTERS.split(), strict=True))
_SIGNS = {"±": "pm", "×": "times", "≤": "le", "≥": "ge", "→": "to", "∞": "infty", "µ": "mu"}
_SIGNS |= {"\\": "backslash", "~": "sim", "^": "wedge", "≈": "approx"}
_IN_LATEX = {char: f"$\\{name}$" for char, name in (GREEK | _SIGNS).items()}
_IN_LATEX |= {char: f"\\{char}" for char in "#$%&_{}"} | {char: f"${char}$" for char in "<>|"}
_IN_LATEX |= {"−": "$-$", "′": "$'$", "²": "$^2$", "\n": " "}


@dataclass(frozen=True)
class Summary:
    """What a result shows: a heading, tables whose cells are ready to print, and sentences."""

    heading: str
    tables: tuple[pd.DataFrame, ...] = ()
    notes: tuple[str, ...] = ()


class Displayed:
    """Gives a result that has a `_summary` its printed and its notebook form."""

    def _summary(self) -> Summary:
        raise NotImplementedError

    @property
    def _sections(self) -> tuple["Displayed", ...]:
        """What a command prints, one after another."""
        return (self,)

    @property
    def _failure(self) -> str:
        """Why a command must end with the status of a result that did not converge, if it must."""
        return ""

    def __repr__(self) -> str:
        summary = self._summary()
        tables = [table.to_string(index=False, max_rows=40) for table in summary.tables]
        notes = ["\n".join(f"- {note}" for note in summary.notes)] if summary.notes else []
        return printable("\n\n".join([summary.heading, *tables, *notes]))

    def _repr_html_(self) -> str:
        summary = self._summary()
        tables = "".join(table.to_html(index=False, max_rows=40) for table in summary.tables)
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in summary.notes)
        return f"<p><b>{html.escape(summary.heading)}</b></p>{tables}<ul>{notes}</ul>"

    def to_latex(self) -> str:
        """Each table as a LaTeX `tabular`. The heading and any doubts come first, as comments."""
        summary = self._summary()
        said = printable("\n".join([summary.heading, *summary.notes])).splitlines()
        return "\n".join([*(f"% {line}" for line in said), *map(tabular, summary.tables)])


def tabular(table: pd.DataFrame) -> str:
    cells = table.map(lambda cell: number(cell) if isinstance(cell, float) else cell).to_numpy()
    # The braces keep a row that starts with [ or * from being read as part of the line break.
    head, *rows = ("{}" + " & ".join(map(latex_text, row)) + r" \\" for row in (table, *cells))
    opening = rf"\begin{{tabular}}{{l{'r' * (table.shape[1] - 1)}}}"
    return "\n".join([opening, r"\hline", head, r"\hline", *rows, r"\hline", "\\end{tabular}\n"])


def latex_text(text: object) -> str:
    """Text that LaTeX prints as it stands, and never runs."""
    signed = re.sub(r"^-(?=\d)", "−", printable(str(text)))
    return signed.translate(str.maketrans(_IN_LATEX))


def labelled_frame(own: Mapping[str, Any], users: Mapping[str, Any], at: int = -1) -> pd.DataFrame:
    """Our columns with the user's inserted `at` a place. A clash renames the user's."""
    ours = list(own.items())
    theirs = [(f"{name} (parameter)" if name in own else name, v) for name, v in users.items()]
    at = len(ours) if at < 0 else at
    return pd.DataFrame(dict(ours[:at] + theirs + ours[at:]))


def shown_times(times: Floats) -> Any:
    """The indices of the few times that a printed result shows."""
    return np.unique(np.linspace(0, len(times) - 1, 11).round().astype(int))


def percent(level: float) -> str:
    return f"{100 * level:.6g}%"


def first_few(parts: Sequence[str], most: int = 8) -> str:
    """The first few of `parts`, for a sentence."""
    more = [f"and {len(parts) - most} more"] if len(parts) > most else []
    return "; ".join([*parts[:most], *more])


def number(value: float, digits: int = 6) -> str:
    """A number to `digits` significant digits, with large ones written out in full."""
    if math.isnan(value):
        return "-"
    if 10**digits <= abs(value) < 1e12:
        return f"{value:,.0f}"
    return f"{value:,.{digits}g}"


def with_uncertainty(value: float, uncertainty: float) -> tuple[str, str]:
    """A value and its uncertainty, both rounded at the uncertainty's third digit."""
    if not (math.isfinite(value) and 1e-7 * abs(value) < uncertainty < math.inf):
        return number(value), number(uncertainty, 3)
    decimals = 2 - math.floor(math.log10(uncertainty))
    if decimals > 9:
        return number(value), number(uncertainty, 3)
    places = max(decimals, 0)
    return f"{value:,.{places}f}", f"{uncertainty:,.{places}f}"


def with_error(value: float, error: float) -> str:
    """A Monte Carlo estimate, whose error may be unknown."""
    return " ± ".join(with_uncertainty(value, error)) if error > 0 else number(value, 5)
