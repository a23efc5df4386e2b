"""Derived quantities, written into the expressions that use them."""

import graphlib
from collections.abc import Mapping

from fitpop._core import limits
from fitpop._core.errors import ModelError, shorten
from fitpop.model._expression import Expression
from fitpop.model._parser import Node

Definitions = Mapping[str, Expression]


def inlined(expression: Expression, definitions: Definitions) -> Expression:
    """With each defined name replaced by its definition. The text stays as the user wrote it."""
    used = {n: definitions[n].tree for n in expression.names if n in definitions and n != "t"}
    if not used:
        return expression
    tree = substituted(expression.tree, used)
    # Definitions that use each other can double in size at each step.
    level, size = [tree], 0
    for _ in range(2 * limits.EXPRESSION_DEPTH):
        if (size := size + len(level)) <= limits.MODEL_TERMS:
            level = [arg for node in level for arg in node.args]
    if level:
        raise ModelError(
            f"With its derived quantities written out, {shorten(expression.text)} has over "
            f"{limits.MODEL_TERMS:,} terms or {2 * limits.EXPRESSION_DEPTH} levels."
        )
    return Expression(expression.text, tree)


def substituted(node: Node, trees: Mapping[str, Node]) -> Node:
    if node.op == "name":
        return trees.get(str(node.leaf), node)
    return node._replace(args=tuple(substituted(arg, trees) for arg in node.args))


def resolved(derived: Mapping[str, object]) -> dict[str, Expression]:
    """Read quantities that may use each other, in any order, so that none does any more."""
    parsed = {
        name: Expression.parse(text, f"the derived quantity {shorten(name)}")
        for name, text in derived.items()
    }
    needs = {name: used for name, one in parsed.items() if (used := parsed.keys() & one.names)}
    try:
        for name in graphlib.TopologicalSorter(needs).static_order() if needs else ():
            parsed[name] = inlined(parsed[name], parsed)
    except graphlib.CycleError as error:
        circle = " uses ".join(reversed(error.args[1]))
        raise ModelError(f"A derived quantity cannot depend on itself: {circle}.") from None
    return parsed
