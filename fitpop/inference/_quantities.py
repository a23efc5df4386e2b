"""What a profile can hold: a parameter, a derived quantity, or an expression of them."""

import math
from collections.abc import Mapping

import numpy as np

from fitpop._core.errors import ModelError, SettingError, require_known, shorten
from fitpop.fitting import Fit
from fitpop.inference._assumptions import require_constant, require_quantity
from fitpop.model._expression import Expression
from fitpop.model._parser import Node


def varying(fit: Fit) -> list[str]:
    """The estimates, and the derived quantities that depend on one."""
    derived, free = fit.problem._derived, set(fit.params)
    names = [name for name in fit._estimates if name in free or free & {*derived[name].names}]
    if not names:
        raise SettingError(
            "Only a smooth curve is estimated, so there is nothing to profile. fp.over_time gives "
            "the curve with its band."
        )
    return names


def quantity_named(fit: Fit, name: str) -> Expression:
    """An expression of the parameters alone, whose text is `name`."""
    problem = fit.problem
    if not isinstance(name, str) or name.isidentifier() or name in fit._estimates:
        require_quantity(fit, name)
        tree = Node("name", (), name)
    else:
        try:
            written = Expression.parse(name, "the quantity to profile")
        except ModelError as error:
            raise SettingError(str(error)) from None
        for one in written.names:
            require_constant(fit, one)
        known = [*fit._objective.layout.scalars, *fit.derived]
        require_known(f"parameter or derived quantity in {shorten(name)}:", written.names, known)
        tree = written.tree
    quantity = Expression(name, _expanded(tree, problem._derived))
    if not {*quantity.names} & {*fit.params}:
        raise SettingError(f"{name} depends on no estimated parameter, so it has no interval.")
    return quantity


def standard_error(fit: Fit, quantity: Expression) -> float:
    """By the delta method. It is NaN if a parameter in the quantity has none."""
    if quantity.text in fit._errors:
        return fit._errors[quantity.text]
    layout = fit._objective.layout
    gradient = layout.gradient(quantity, layout.named(fit._x))
    used = gradient != 0
    with np.errstate(all="ignore"):
        variance = gradient[used] @ fit._covariance_of(used) @ gradient[used]
    return math.sqrt(variance) if variance >= 0 else math.nan


def _expanded(node: Node, derived: Mapping[str, Expression]) -> Node:
    if node.op == "name" and node.leaf in derived:
        return derived[str(node.leaf)].tree
    return Node(node.op, tuple(_expanded(arg, derived) for arg in node.args), node.leaf)
