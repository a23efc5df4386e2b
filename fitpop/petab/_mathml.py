"""An SBML file to libSBML's model, with nothing loaded from outside, and its MathML to trees."""

import math
from collections.abc import Mapping
from typing import Any
from xml.parsers import expat

import libsbml

from fitpop._core import limits
from fitpop._core.errors import ModelError, errors_after, shorten
from fitpop.model import Node
from fitpop.petab import _trees as trees
from fitpop.petab._formulas import applied

# libSBML reads by recursion in C++, which a deeper file or a longer formula could crash.
_DEEPEST, _MOST_ELEMENTS = 300, 200_000
_CONSTANTS = {
    libsbml.AST_NAME_TIME: trees.TIME,
    libsbml.AST_CONSTANT_TRUE: trees.ONE,
    libsbml.AST_CONSTANT_FALSE: trees.ZERO,
    libsbml.AST_CONSTANT_E: trees.number(math.e),
    libsbml.AST_CONSTANT_PI: trees.number(math.pi),
    libsbml.AST_NAME_AVOGADRO: trees.number(6.02214179e23),  # The value that SBML fixes.
}
_OPERATORS = {
    libsbml.AST_PLUS: "+", libsbml.AST_MINUS: "-", libsbml.AST_TIMES: "*", libsbml.AST_DIVIDE: "/",
    libsbml.AST_POWER: "pow", libsbml.AST_FUNCTION_POWER: "pow",
    libsbml.AST_RELATIONAL_LT: "<", libsbml.AST_RELATIONAL_LEQ: "<=",
    libsbml.AST_RELATIONAL_GT: ">", libsbml.AST_RELATIONAL_GEQ: ">=",
    libsbml.AST_RELATIONAL_EQ: "==", libsbml.AST_RELATIONAL_NEQ: "!=",
    libsbml.AST_FUNCTION_DELAY: "delay", libsbml.AST_FUNCTION_RATE_OF: "rateOf",
}  # fmt: skip


def document_of(text: str) -> Any:
    """A document that has a model. Keep it for as long as any of its parts is in use."""
    _require_plain_xml(text)
    document = libsbml.readSBMLFromString(text)
    for index in range(document.getNumErrors()):
        error = document.getError(index)
        # In level 2 a package such as layout only annotates, but libSBML objects to its name.
        is_harmless = document.getLevel() == 2 and "The L3 package" in error.getMessage()
        if (error.isError() or error.isFatal()) and not is_harmless:
            raise ModelError(
                f"Line {error.getLine()} is not valid SBML: {error.getShortMessage()}."
            )
    if document.getModel() is None:
        raise ModelError("It holds no SBML model.")
    if document.getLevel() < 2:
        raise ModelError("SBML level 1 is not supported. Convert it to level 2 or 3.")
    return document


def _require_plain_xml(text: str) -> None:
    """Only a document type can declare entities, and only a package can name another model."""
    # For each open element, how many elements had begun by then.
    begun, count, required = [], 0, set()

    def opened(tag: str, attributes: Mapping[str, str]) -> None:
        nonlocal count
        begun.append(count := count + 1)
        if (depth := len(begun)) > _DEEPEST:
            raise ModelError(f"Its XML nests deeper than {_DEEPEST} levels.")
        if count > _MOST_ELEMENTS:
            raise ModelError(f"Its XML has more elements than the limit of {_MOST_ELEMENTS:,}.")
        for key in (tag, *attributes):
            package, _, name = key.rpartition(" ")
            is_true = attributes.get(key, "").strip() in ("true", "1")
            if depth == 1 and name == "required" and is_true:
                required.add(package)  # Many files declare a package that they do not use.
            elif depth > 1 and package in required:
                raise ModelError(f"The SBML package {shorten(package)} is not supported.")

    def closed(tag: str) -> None:
        if count - begun.pop() > limits.EXPRESSION_LENGTH and tag.endswith(("apply", "math")):
            raise ModelError(f"A formula has over {limits.EXPRESSION_LENGTH:,} terms.")

    def declared(*_: object) -> None:
        raise ModelError("A DOCTYPE is not supported, as it can load other files. Remove it.")

    parser = expat.ParserCreate(namespace_separator=" ")
    parser.StartElementHandler, parser.EndElementHandler = opened, closed
    parser.StartDoctypeDeclHandler = declared
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise ModelError(f"It is not XML: {error}.") from None


class Formulas:
    """Reads the formulas of one model, with its own functions written out."""

    def __init__(self, model: libsbml.Model) -> None:
        self._definitions = {one.getId(): one for one in model.getListOfFunctionDefinitions()}
        self._bodies: dict[str, Node | None] = {}

    def of(self, element: Any, where: str) -> Node:
        """A condition is given as 1 or 0."""
        if element is None or not element.isSetMath():
            raise ModelError(f"{where[0].upper()}{where[1:]} has no formula.")
        with errors_after(f"In {where}: ", ModelError):
            return trees.as_number(self._tree(element.getMath()))

    def _tree(self, node: Any) -> Node:
        kind = node.getType()
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if kind == libsbml.AST_NAME:
            return trees.name(node.getName())
        if node.isNumber():
            if not math.isfinite(value := node.getValue()):
                raise ModelError(f"The number {value} is not supported.")
            return trees.number(value)
        args = [self._tree(node.getChild(index)) for index in range(node.getNumChildren())]
        if kind == libsbml.AST_FUNCTION:
            return self._called(node.getName(), args)
        if kind == libsbml.AST_FUNCTION_LOG:  # The base comes first, and is 10 if left out.
            return applied("log", [trees.number(10), *args][:-3:-1])
        if kind == libsbml.AST_FUNCTION_ROOT:
            return applied("root", [trees.number(2), *args][-2:])
        return applied(_OPERATORS.get(kind) or str(node.getName()), args)

    def _called(self, function: str, args: list[Node]) -> Node:
        definition = self._definitions.get(function)
        if not (definition and definition.getBody() and definition.getNumArguments() == len(args)):
            raise ModelError(f"No function {shorten(function)} of {len(args)} values is defined.")
        if function not in self._bodies:
            self._bodies[function] = None
            with errors_after(f"In the function {function}: ", ModelError):
                self._bodies[function] = trees.as_number(self._tree(definition.getBody()))
        if (body := self._bodies[function]) is None:
            raise ModelError(f"The function {shorten(function)} calls itself.")
        given = {
            definition.getArgument(at).getName(): trees.as_number(arg)
            for at, arg in enumerate(args)
        }
        return trees.substituted(body, lambda name: given.get(name, trees.name(name)))
