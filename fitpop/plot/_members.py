"""Telling the members of runs apart by what varies among them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps

from fitpop._core.arrays import Floats, Ints
from fitpop.plot._appearance import Appearance, Colors, Labels, appearances
from fitpop.plot._style import COLOUR_MAP, COLOURS, OwnAxes
from fitpop.solvers import Trajectory

_NAMES_IN_LABEL = 3
_GRADES_IN_LEGEND = 6


@dataclass(frozen=True)
class MemberGroups:
    """Members that were run alike, counted through all the runs in turn.

    Attributes:
        members: By label, such as "beta = 0.5". The only label is empty if nothing varies.
        varying: The names of what varies.
        graded: Whether they are many values of one quantity, in rising order.
    """

    members: dict[str, Ints]
    varying: tuple[str, ...]
    graded: bool

    @classmethod
    def of(
        cls, runs: Sequence[Trajectory], *, by_start: bool, rows: Ints | None = None
    ) -> "MemberGroups":
        """Group the members, or those in `rows`. Their starts count only if `by_start`."""
        counts = [run.members or 1 for run in runs]
        rows = np.arange(sum(counts)) if rows is None else rows
        texts = {
            "model": np.repeat([run.model.name for run in runs], counts)[rows],
            "solver": np.repeat([str(run.solver) for run in runs], counts)[rows],
        }
        columns = {name: list(text) for name, text in texts.items() if len(set(text)) > 1}
        by_run = len(columns)

        def joined(values: Sequence[object]) -> Floats:
            each = zip(values, counts, strict=True)
            return np.concatenate([np.broadcast_to(np.array(v, float), n) for v, n in each])[rows]

        shared = [name for name in runs[0].params if all(name in run.params for run in runs)]
        params = {name: joined([run.params[name] for run in runs]) for name in shared}
        numbers = {name: values for name, values in params.items() if np.ptp(values)}
        if by_start:
            starts = {
                f"{state}(0)": joined([run._job.initial[:, column] for run in runs])
                for column, state in enumerate(runs[0].states)
            }
            starts = {name: values for name, values in starts.items() if np.ptp(values)}
            # A start that only follows a parameter, as S(0) follows N, needs no mention.
            if _distinct(numbers | starts) > _distinct(numbers):
                numbers |= starts
        for name, values in numbers.items():
            columns[f"{name} "] = [f"{name} = {text}" for text in _written(values)]
        graded = not by_run and len(numbers) == 1 and _distinct(numbers) > len(COLOURS)
        if not graded and _distinct(numbers) > len(COLOURS):
            columns = dict(list(columns.items())[:by_run])
        labels = _labels(list(columns.values()), len(rows))
        order = np.argsort(next(iter(numbers.values()))) if graded else range(len(rows))
        named = dict.fromkeys(labels[index] for index in order)
        members = {label: rows[np.array(labels) == label] for label in named}
        return cls(members, tuple(numbers), graded)

    def appearances(self, color: Colors, label: Labels, ax: OwnAxes, name: str) -> list[Appearance]:
        """A colour and a label for each group. `name` labels a lone one."""
        names = [each or name for each in self.members]
        if not self.graded:
            return appearances(names, color, label, ax)
        grades = colormaps[COLOUR_MAP](np.linspace(0, 0.9, len(names)))
        looks = appearances(names, color, label, None, [tuple(grade) for grade in grades])
        if label is None or isinstance(label, str):
            listed = np.linspace(0, len(names) - 1, _GRADES_IN_LEGEND).round()
            for index in np.setdiff1d(range(len(names)), listed):
                looks[index]["label"] = "_unlisted"
        return looks


def _distinct(columns: dict[str, Floats]) -> int:
    return len(set(zip(*columns.values(), strict=True))) or 1


def _written(values: Floats) -> list[str]:
    """With enough digits to tell the values apart."""
    for digits in range(4, 18):
        texts = [f"{v:,.0f}" if v % 1 == 0 and abs(v) < 1e9 else f"{v:.{digits}g}" for v in values]
        if len(set(texts)) == len(set(values)):
            break
    return texts


def _labels(columns: list[list[str]], count: int) -> list[str]:
    """The first few columns, and any later one that tells more members apart."""
    labels = [""] * count
    for index, column in enumerate(columns):
        longer = [f"{a}, {b}" if a else b for a, b in zip(labels, column, strict=True)]
        if index < _NAMES_IN_LABEL or len(set(longer)) > len(set(labels)):
            labels = longer
    return labels
