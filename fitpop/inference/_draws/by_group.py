"""What the verbs that run each group on its own have in common."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import pandas as pd

from fitpop._core.doubts import Doubt, Heir, by_groups, unique
from fitpop._core.errors import errors_after, require_known
from fitpop.fitting import Fit, FromFit
from fitpop.model import Expression, named_entries
from fitpop.problem import stacked


def naming_group(label: str) -> contextlib.AbstractContextManager[None]:
    """An error in the block says which group it is about, if there are groups."""
    return errors_after(f"In group {label!r}: " if label else "")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Banded(FromFit):
    """A result with bands in time, for each group."""

    fit: Fit
    source: str
    level: float
    seed: int
    table: pd.DataFrame
    converged: bool
    _own_doubts: tuple[Doubt, ...]
    # As `table`, at enough times to draw, and in model time. The whole of several groups has none.
    _curve: pd.DataFrame
    _groups: Mapping[str, Self] = field(default_factory=dict)
    _heir = Heir.BAND

    def group(self, label: object) -> Self:
        """One group's share, to print or draw."""
        return self._groups[self.fit._label(label, self._groups)]

    @property
    def _each_group(self) -> Mapping[str, Self]:
        return self._groups or {"": self}

    @classmethod
    def _joined(
        cls, fit: Fit, shares: Mapping[str, Self], general: Sequence[Doubt], **more: Any
    ) -> Self:
        """The whole, from each group's share. The `general` doubts are about them all."""
        first = next(iter(shares.values()))
        doubts = (*general, *by_groups({label: one._own_doubts for label, one in shares.items()}))
        if not fit.problem.groups:
            return replace(first, _own_doubts=doubts)
        general = (*general, *fit._passed_on(Heir.BAND))
        groups = {
            k: replace(one, _own_doubts=unique(general, one._own_doubts))
            for k, one in shares.items()
        }
        table = stacked({label: one.table for label, one in shares.items()})
        more |= {"_own_doubts": doubts, "_curve": first._curve[:0], "_groups": groups}
        return replace(first, fit=fit, table=table, **more)


def changes_by_group(fit: Fit, change: object) -> Sequence[Any]:
    """A forecast's change in each group's own names. "beta[north]" is for that group alone."""
    if change is None or not fit.problem.groups:
        return [change] * len(fit._parts)
    given, found = fit.problem._keys.shown(named_entries("change", change)), []
    known: dict[str, str] = {}
    for part, own in fit._parts:
        plain = [*own.problem.params, *own.problem._derived]
        plain += [name.partition("[")[0] for name in plain]  # A name stands for all its strata.
        special = {fit.problem._keys.show(name, part.label): name for name in plain}
        special |= {whole: name for name, whole in part.names.items() if name in plain}
        names = {name: name for name in plain} | special
        # What is said of one group holds over what is said of all.
        keys = sorted(given.keys() & names.keys(), key=lambda key: names[key] != key)
        parsed = {key: Expression.parse(given[key], f"the new value of {key}") for key in keys}
        found.append({names[key]: new.renamed(names) for key, new in parsed.items()})
        known |= names
    require_known("parameter to change", given, known)
    return found
