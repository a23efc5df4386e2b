"""A problem's values, with one for each stratum where its model has strata."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

from fitpop._core.errors import ModelError, shorten
from fitpop.model import Model, expanded
from fitpop.problem._observe import Observe

_MOST_LISTED = 8


def by_stratum(
    model: Model,
    observe: Sequence[Observe],
    params: Mapping[str, Any],
    initial: Mapping[str, Any],
    derived: Mapping[str, Any],
) -> tuple[dict[str, Any], dict[str, Any], dict[str, str]]:
    """The parameters, the initial states and the derived quantities, by names such as N[child]."""
    observed: list[str] = []
    for one in observe if model.strata else ():
        label = shorten(one.data if one.label is None else one.label)
        observed += model._parse(one.model, f"the model's side of {label}").names
        for spread in one.noise._spreads if one.noise else ():
            with contextlib.suppress(ModelError):  # It may be the name of a column.
                observed += model._parse(spread, f"the noise of {label}").names
    return *model._by_entry(params, initial, observed), expanded(model._strata, "derived", derived)


def in_brief(model: Model, rows: Sequence[tuple[str, ...]]) -> list[tuple[str, ...]]:
    """Rows of name, role and values, with one row for the many fixed entries of a parameter."""
    fixed = model._strata.families(name for name, role, *_ in rows if role == "fixed")
    short = {
        name: (f"{base}[…]", "fixed", f"{len(own):,} values", "", "")
        for base, own in fixed.items()
        if len(own) > _MOST_LISTED
        for name in own
    }
    return list(dict.fromkeys(short.get(row[0], row) for row in rows))
