"""What each name of the model stands for, once the experiments' conditions are applied."""

import functools
from collections.abc import Callable, Collection, Mapping
from typing import Any

from fitpop._core import limits
from fitpop._core.errors import ModelError, shorten, unknown_name
from fitpop.model import Node, walk
from fitpop.petab import _trees as trees
from fitpop.petab._experiments import Experiment
from fitpop.petab._sbml import Sbml
from fitpop.petab._trees import TIME
from fitpop.petab._varying import Varying


class Symbols:
    """Rules and initial assignments are written out, which leaves states, parameters and time."""

    def __init__(
        self,
        sbml: Sbml,
        experiments: Mapping[str, Experiment],
        params: Mapping[str, Any],
        version: int,
        names: trees.Names,
    ) -> None:
        self.sbml, self.experiments, self.names = sbml, experiments, names
        self._listed, self._version = set(params), version
        self.varying = Varying(params, names)
        self.resting = {k: one for k, one in experiments.items() if one.after_rest is not None}
        self.states = limits.listed("states", self._states(), limits.STATES)
        self._terms = 0
        self._known: dict[tuple[object, str], Node | None] = {}

    def now(self, node: Node) -> Node:
        """A formula, at any time of the run."""
        found = trees.substituted(node, functools.partial(self._resolved, self._now))
        self._terms += sum(1 for _ in walk(found))
        if self._terms > (most := 10 * limits.MODEL_TERMS):
            raise ModelError(f"Its formulas have over {most:,} terms once they are written out.")
        return found

    def at_start(self, node: Node) -> Node:
        return trees.substituted(node, functools.partial(self._resolved, self._at_start))

    def resets(self) -> dict[str, Node]:
        """The new value of each state that an experiment sets once the model is at rest."""
        found = {}
        for state in self.states:
            values = {
                label: self._after_rest(one.after_rest[state])
                for label, one in self.resting.items()
                if one.after_rest and state in one.after_rest
            }
            if values:
                others = trees.name(state)
                if len(values) == len(self.resting):
                    others = next(iter(values.values()))
                every = dict.fromkeys(self.experiments, others) | values
                found[state] = self.varying.node(f"{state}_after_rest", every)
        return found

    def _states(self) -> list[str]:
        sbml, runs = self.sbml, self.experiments.values()
        moving = {*sbml.rates, *(name for one in sbml.events.values() for name in one.values)}
        moving |= {name for name, home in sbml.homes.items() if home in moving} - {*sbml.rules}
        moving |= {name for one in sbml.reactions.values() for name in (*one.takes, *one.gives)}
        moving |= {name for one in runs for _, changes in one.later for name in changes}
        targets = {name for one in runs for name in (*one.first, *(one.after_rest or ()))} | moving
        for one in runs if self._version == 2 else ():
            resets = (one.after_rest or {}).items()
            moving |= {name for name, new in resets if trees.names_in(new).keys() - self._listed}
        for name in sorted(targets & sbml.rules.keys() | self._listed & sbml.rules.keys()):
            raise ModelError(f"{name} has a rule in the model, so nothing else can set it.")
        for name in sorted(targets & self._listed):
            raise ModelError(
                f"{name} is in the table of parameters, so it must be constant, but a condition, "
                "a reaction, a rule or an event changes it."
            )
        return [name for name in dict.fromkeys([*sbml.species, *sbml.starts]) if name in moving]

    def _resolved(self, value_of: Callable[[str], Node], name: str) -> Node:
        """What all ways of reading a name share. `value_of` gets the others, and time."""
        if name in self._listed:
            return trees.name(name)
        if name not in self.sbml.starts and name not in self.sbml.rules and name != TIME.leaf:
            raise ModelError(unknown_name("name", name, [*self.sbml.starts, *sorted(self._listed)]))
        if (key := (value_of, name)) not in self._known:
            self._known[key] = None
            if name in self.sbml.rules:
                again = functools.partial(self._resolved, value_of)
                self._known[key] = trees.substituted(self.sbml.rules[name], again)
            else:
                self._known[key] = value_of(name)
        if (found := self._known[key]) is None:
            raise ModelError(f"{shorten(name)} is defined in terms of itself.")
        return found

    def _now(self, name: str) -> Node:
        if name in self.states or name == TIME.leaf:
            return trees.name(name)
        return self._resolved(self._constant, name)

    def _at_start(self, name: str) -> Node:
        if name == TIME.leaf:
            times = {label: trees.number(one.begins) for label, one in self.experiments.items()}
            return self.varying.node("initial_time", times)
        # Version 2 has initial assignments happen once, and version 1 again after rest.
        is_reset = any(name in (one.after_rest or ()) for one in self.resting.values())
        if name in self.states or (is_reset and self._version == 2):
            values = {label: self._first(name, label) for label in self.experiments}
            return self.varying.node(f"initial_{name}", values)
        return self._resolved(self._constant, name)

    def _constant(self, name: str) -> Node:
        values = {}
        for label, one in self.experiments.items():
            if one.after_rest and name in one.after_rest:
                values[label] = self._unchanged(one.after_rest[name])
            elif self._version == 1 and label in self.resting and not one.is_final:
                values[label] = self.at_start(self._stated(name))
            else:
                values[label] = self._first(name, label)
        at_rest = {label: self._first(name, label) for label in self.resting}
        return self.varying.parameter(name, values, at_rest)

    def _first(self, name: str, label: str) -> Node:
        first = self.experiments[label].first
        return self._unchanged(first[name]) if name in first else self.at_start(self._stated(name))

    def _stated(self, name: str) -> Node:
        if (start := self.sbml.starts[name]) is None:
            raise ModelError(
                f"{shorten(name)} has no value. Give it one in the model, in the table of "
                "parameters, or in every condition."
            )
        return start

    def _unchanged(self, node: Node) -> Node:
        """A formula at the start of the model as its file has it, before any condition."""
        return trees.substituted(node, functools.partial(self._resolved, self._as_stated))

    def _as_stated(self, name: str) -> Node:
        return self.at_start(TIME) if name == TIME.leaf else self._unchanged(self._stated(name))

    def _after_rest(self, node: Node) -> Node:
        if self._version == 1:
            return self._unchanged(node)
        return trees.substituted(node, functools.partial(self._resolved, self._at_rest))

    def _at_rest(self, name: str) -> Node:
        if name == TIME.leaf:
            times = {label: trees.number(one.t0) for label, one in self.experiments.items()}
            return self.varying.node("start_time", times)
        return trees.name(name) if name in self.states else self.at_start(trees.name(name))

    def has_time_at_rest(self, label: str, nodes: Collection[Node]) -> bool:
        """Whether time is left in these formulas, under an experiment's first condition."""
        value = functools.partial(self.varying.value, label=label, at_rest=True)

        def number_for(name: str) -> Node:
            found = value(name)
            fixed = self.varying.shared.get(str(found.leaf))
            return trees.number(fixed) if isinstance(fixed, float) else found

        return TIME.leaf in trees.names_in(*(trees.substituted(n, number_for) for n in nodes))
