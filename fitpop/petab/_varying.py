"""Values that differ between experiments, as parameters that groups read from columns."""

from collections.abc import Mapping, Sequence
from typing import Any

from fitpop.model import Node
from fitpop.petab import _trees as trees

_ByLabel = Mapping[str, Node]


class Varying:
    """All experiments share one model, so that it is compiled once.

    Attributes:
        shared: The parameters that are the same in all, as a study states them.
        columns: The others, each with a number or a shared parameter for each experiment.
        at_rest: Those of either kind that have another value until the model is at rest.
    """

    def __init__(self, shared: Mapping[str, Any], names: trees.Names) -> None:
        self.shared, self._names = dict(shared), names
        self.columns: dict[str, _ByLabel] = {}
        self.at_rest: dict[str, Node] = {}

    def node(self, wanted: str, values: _ByLabel) -> Node:
        """A tree that has each experiment's value in that experiment."""
        first, *others = dict.fromkeys(values.values())
        return self._joined(self._names.fresh(wanted), values, {}) if others else first

    def parameter(self, name: str, values: _ByLabel, at_rest: _ByLabel) -> Node:
        """As `node`, for a parameter of the model, which keeps its name unless it is a formula."""
        first, *others = dict.fromkeys([*values.values(), *at_rest.values()])
        return self._joined(name, values, at_rest) if others or first.op == "number" else first

    def value(self, name: str, label: str, *, at_rest: bool = False) -> Node:
        """What a parameter is in one experiment: a number, or a shared parameter."""
        if at_rest and name in self.at_rest:
            return trees.substituted(self.at_rest[name], lambda used: self.value(used, label))
        return self.columns[name][label] if name in self.columns else trees.name(name)

    def signed(self) -> set[str]:
        """The parameters that may be negative."""
        found = {
            name
            for name, one in self.shared.items()
            if (one.get("lower", -1) if isinstance(one, Mapping) else one) < 0
        }
        others = {name: [*cells.values()] for name, cells in self.columns.items()}
        for name, nodes in [*others.items(), *((n, [one]) for n, one in self.at_rest.items())]:
            if any(trees.may_be_negative(node, found) for node in nodes):
                found.add(name)
        return found

    def _joined(self, name: str, values: _ByLabel, at_rest: _ByLabel) -> Node:
        """Cells hold what they can. Formulas are branches, among which another column chooses."""
        every = dict.fromkeys([*values.values(), *at_rest.values()])
        cells = [one for one in every if self._fits_a_cell(one)]
        options = [one for one in every if not self._fits_a_cell(one)]
        if len(cells) > 1 or (cells and cells[0].op == "number"):
            own = (
                {k: v if v in cells else cells[0] for k, v in one.items()}
                for one in (values, at_rest)
            )
            cells = [self._column(name, *own)]
        if not options:
            return cells[0]
        options = [*cells, *options]
        places = (
            {k: trees.number(options.index(v) if v in options else 0) for k, v in one.items()}
            for one in (values, at_rest)
        )
        chooser = self._column(self._names.fresh(f"{name}_formula"), *places)
        return _chosen(chooser, list(enumerate(options)))

    def _fits_a_cell(self, node: Node) -> bool:
        is_shared = node.leaf in self.shared and node.leaf not in self.at_rest
        return node.op == "number" or (node.op == "name" and is_shared)

    def _column(self, name: str, values: _ByLabel, at_rest: _ByLabel) -> Node:
        if any(values[label] != one for label, one in at_rest.items()):
            filler = dict.fromkeys(values, next(iter(at_rest.values())))
            self.at_rest[name] = self.node(f"{name}_at_rest", {**filler, **at_rest})
        first, *others = dict.fromkeys(values.values())
        if others or first.op != "number":
            self.columns[name] = values
        else:
            self.shared[name] = first.leaf
        return trees.name(name)


def _chosen(chooser: Node, options: Sequence[tuple[int, Node]]) -> Node:
    """By halves, so that many formulas do not nest deeply."""
    if len(options) == 1:
        return options[0][1]
    half = len(options) // 2
    test = Node("<", (chooser, trees.number(options[half][0])))
    return trees.choice(test, _chosen(chooser, options[:half]), _chosen(chooser, options[half:]))
