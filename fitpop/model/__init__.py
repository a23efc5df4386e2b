"""Declaring a model: expressions, flows, events and their symbolic forms."""

from typing import TYPE_CHECKING

from fitpop._core.lazy import on_first_use

if TYPE_CHECKING:
    from fitpop.model._derived import inlined
    from fitpop.model._event import Event, ParsedEvent
    from fitpop.model._expression import STEEPEST, Expression
    from fitpop.model._flow import Flow, summands
    from fitpop.model._guard_kinds import ABOVE, FLOOR
    from fitpop.model._latex import aligned, latex_name
    from fitpop.model._model import Example, Model, named_entries, parse_derived, parse_phi
    from fitpop.model._parser import (
        COMPARISONS,
        KEYWORDS,
        UNARY_FUNCTIONS,
        Node,
        incidence_name,
        parse,
        walk,
        written,
    )
    from fitpop.model._reading import source_of
    from fitpop.model._strata import expanded
    from fitpop.model._stratum_values import by_entry, merged
    from fitpop.model._switches import around, runs_on_empty
    from fitpop.model._symbolic import derivatives, per_head, to_sympy
    from fitpop.model._system import Shape
else:
    __getattr__ = on_first_use(__name__)

__all__ = ["Event", "Example", "Model"]
