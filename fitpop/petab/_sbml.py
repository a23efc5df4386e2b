"""An SBML model as plain values and trees. What would change its meaning unread is refused."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import libsbml

from fitpop._core import limits
from fitpop._core.errors import ModelError, shorten
from fitpop.model import Node
from fitpop.petab import _trees as trees
from fitpop.petab._mathml import Formulas, document_of


class Reaction(NamedTuple):
    """`takes` and `gives` leave out the species that no reaction may change."""

    takes: dict[str, float]
    gives: dict[str, float]
    is_reversible: bool


class Trigger(NamedTuple):
    """An event. `options` are those of `Event`."""

    condition: Node
    values: dict[str, Node]
    options: dict[str, bool]
    delay: Node


@dataclass
class Sbml:
    """A species stands for its concentration or for its amount, as it does in the formulas.

    Attributes:
        starts: Every species, compartment and parameter, with its initial value if it has one. A
            local parameter is "reaction.name".
        homes: The compartment of each species that is a concentration.
        rules: Assignment rules, and each reaction's rate in amounts.
        rates: Rate rules.
    """

    name: str
    starts: dict[str, Node | None] = field(default_factory=dict)
    species: list[str] = field(default_factory=list)
    homes: dict[str, str] = field(default_factory=dict)
    rules: dict[str, Node] = field(default_factory=dict)
    rates: dict[str, Node] = field(default_factory=dict)
    reactions: dict[str, Reaction] = field(default_factory=dict)
    events: dict[str, Trigger] = field(default_factory=dict)


def read_sbml(text: str, aliases: Mapping[str, str]) -> Sbml:
    """`aliases` has other names for local parameters, by "reaction.name"."""
    document = document_of(text)
    model = document.getModel()
    limits.listed("reactions", range(model.getNumReactions()))
    limits.listed("events", range(model.getNumEvents()), limits.FLOWS)
    for what in _unsupported(model):
        raise ModelError(f"{what} is not supported.")
    sbml, formulas = Sbml(model.getName() or model.getId() or "model"), Formulas(model)
    for one in model.getListOfCompartments():
        _declare(sbml, one.getId(), _value(one.getSize(), one.isSetSize()))
    for one in model.getListOfParameters():
        _declare(sbml, one.getId(), _value(one.getValue(), one.isSetValue()))
    for one in model.getListOfSpecies():
        _add_species(sbml, one, model.getCompartment(one.getCompartment()))
    for one in model.getListOfInitialAssignments():
        target = _target(sbml, one.getSymbol())
        sbml.starts[target] = formulas.of(one, f"the initial assignment to {target}")
    for one in model.getListOfRules():
        target = _target(sbml, one.getVariable())
        if target in sbml.rules or target in sbml.rates:
            raise ModelError(f"{target} has two rules.")
        rules = sbml.rates if one.isRate() else sbml.rules
        rules[target] = formulas.of(one, f"the rule for {target}")
    for one in model.getListOfReactions():
        _add_reaction(sbml, one, formulas, aliases)
    for place, one in enumerate(model.getListOfEvents(), 1):
        _add_event(sbml, one, one.getId() or f"event {place}", formulas)
    return sbml


def _unsupported(model: libsbml.Model) -> Iterator[str]:
    if model.getNumConstraints():
        yield "A constraint"
    if any(rule.isAlgebraic() for rule in model.getListOfRules()):
        yield "An algebraic rule"
    for one in (model, *model.getListOfSpecies()):
        if one.isSetConversionFactor():
            yield f"The conversionFactor of {shorten(one.getId())}"
    for one in model.getListOfReactions():
        if one.isSetFast() and one.getFast():
            yield f"The fast reaction {shorten(one.getId())}"
        parts = (*one.getListOfReactants(), *one.getListOfProducts())
        if any(part.isSetStoichiometryMath() for part in parts):
            yield f"The stoichiometryMath of reaction {shorten(one.getId())}"
    for one in model.getListOfEvents():
        if one.isSetPriority() and one.getPriority().isSetMath():
            yield f"The priority of event {shorten(one.getId())}"


def _value(value: float, is_set: bool) -> Node | None:
    return trees.number(value) if is_set and math.isfinite(value) else None


def _declare(sbml: Sbml, name: str, start: Node | None) -> None:
    if name in sbml.starts or name in sbml.reactions:
        raise ModelError(f"{shorten(name)} is declared twice.")
    sbml.starts[name] = start


def _target(sbml: Sbml, name: str) -> str:
    if name not in sbml.starts:
        raise ModelError(
            f"{shorten(name)} is given a value, and is no species, compartment or parameter. "
            "A stoichiometry that changes is not supported."
        )
    return name


def _add_species(sbml: Sbml, species: Any, home: Any) -> None:
    name = species.getId()
    if home is None:
        raise ModelError(f"The species {shorten(name)} is in no compartment of the model.")
    is_amount = species.getHasOnlySubstanceUnits() or home.getSpatialDimensionsAsDouble() == 0
    size = trees.name(home.getId())
    amount = _value(species.getInitialAmount(), species.isSetInitialAmount())
    level = _value(species.getInitialConcentration(), species.isSetInitialConcentration())
    if is_amount:
        _declare(sbml, name, amount or (level and trees.product(level, size)))
    else:
        _declare(sbml, name, level or (amount and trees.quotient(amount, size)))
        sbml.homes[name] = home.getId()
    sbml.species.append(name)


def _add_reaction(
    sbml: Sbml, reaction: Any, formulas: Formulas, aliases: Mapping[str, str]
) -> None:
    name, law, model = reaction.getId(), reaction.getKineticLaw(), reaction.getModel()
    if name in sbml.starts or name in sbml.reactions:
        raise ModelError(f"{shorten(name)} is declared twice.")
    rate = formulas.of(law, f"the rate of reaction {name}")
    local = {}
    for one in map(law.getParameter, range(law.getNumParameters())):
        whole = f"{name}.{one.getId()}"
        local[one.getId()] = aliases.get(whole, whole)
        _declare(sbml, local[one.getId()], _value(one.getValue(), one.isSetValue()))
    sbml.rules[name] = trees.substituted(rate, lambda used: trees.name(local.get(used, used)))
    sides: list[dict[str, float]] = [{}, {}]
    listed = reaction.getListOfReactants(), reaction.getListOfProducts()
    for side, parts in zip(sides, listed, strict=True):
        for part in parts:
            species, count = model.getSpecies(used := part.getSpecies()), part.getStoichiometry()
            if species is None or not math.isfinite(count):
                lack = "is no species" if species is None else "has no stoichiometry"
                raise ModelError(f"In reaction {name}, {shorten(used)} {lack}.")
            if species.getBoundaryCondition() or species.getConstant():
                continue
            if used in sbml.rules or used in sbml.rates:
                raise ModelError(f"{used} is changed both by reaction {name} and by a rule.")
            side[used] = side.get(used, 0) + count
    sbml.reactions[name] = Reaction(sides[0], sides[1], reaction.getReversible())


def _add_event(sbml: Sbml, event: Any, name: str, formulas: Formulas) -> None:
    trigger, delay = event.getTrigger(), event.getDelay()
    condition = trees.as_condition(formulas.of(trigger, f"the trigger of {name}"))
    values = {
        _target(sbml, one.getVariable()): formulas.of(one, f"an assignment of {name}")
        for one in event.getListOfEventAssignments()
    }
    options = {
        "initially": event.getLevel() < 3 or trigger.getInitialValue(),
        "persistent": event.getLevel() < 3 or trigger.getPersistent(),
        "values_at_trigger": event.getUseValuesFromTriggerTime(),
    }
    wait = formulas.of(delay, f"the delay of {name}") if delay and delay.isSetMath() else trees.ZERO
    if name in sbml.events:
        raise ModelError(f"{shorten(name)} is declared twice.")
    if values:
        sbml.events[name] = Trigger(condition, values, options, wait)
