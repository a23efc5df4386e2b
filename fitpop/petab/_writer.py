"""The trees of a PEtab problem as the text of a study, and its measurements as a table."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from fitpop._core.display import first_few
from fitpop._core.doubts import Doubt, warn
from fitpop.model import KEYWORDS, Expression, Node, written
from fitpop.petab import _trees as trees
from fitpop.petab._dynamics import Dynamics, Flow
from fitpop.petab._observations import Series
from fitpop.petab._symbols import Symbols

RESERVED = ("t", "pi", *KEYWORDS)


class Writer:
    """Writes the trees as text, with the parameters that they use."""

    def __init__(self, symbols: Symbols, dynamics: Dynamics, series: Sequence[Series]) -> None:
        self.symbols, self.dynamics, self.series = symbols, dynamics, series
        self.varying, fresh = symbols.varying, symbols.names.fresh
        self.time, self.by, self.t0 = fresh("time"), fresh("experiment"), fresh("t0")
        self.acting = trees.names_in(*dynamics.in_model, *dynamics.initial.values())
        self.at_rest = {n: one for n, one in self.varying.at_rest.items() if n in self.acting}
        self.used = self._used()
        self.columns = {n: cells for n, cells in self.varying.columns.items() if n in self.used}
        every = dict.fromkeys([*dynamics.initial, *self.varying.shared, *self.columns])
        odd = [name for name in every if "." in name or name in RESERVED]
        self.spelled = {name: fresh(name.replace(".", "_")) for name in odd}
        self.notes = [f"{n} is called {self.spelled[n]} here." for n in odd if n in RESERVED]
        self.spelled[str(trees.TIME.leaf)] = "t"

    def _used(self) -> set[str]:
        """The names that some experiment needs, with those in its own cells."""
        used: set[str] = set()
        for label in self.symbols.experiments:
            nodes = [x for s in self.series if label in dict(s.rows) for x in (s.mean, s.spread)]
            if label in self.symbols.resting:
                nodes += [*self.at_rest.values(), *self.dynamics.resets.values()]
            own = [*self.acting, *trees.names_in(*nodes)]
            used.update(own, trees.names_in(*(self.varying.value(name, label) for name in own)))
        return used

    def name(self, name: str) -> str:
        return self.spelled.get(name, name)

    def text(self, node: Node) -> str | float:
        if node.op == "number":
            return node.leaf
        return written(Expression("", node).renamed(self.spelled).tree)

    def texts(self, nodes: Mapping[str, Node]) -> dict[str, str | float]:
        return {self.name(name): self.text(node) for name, node in nodes.items()}

    def tables(self) -> dict[str, Any]:
        shared, runs = self.varying.shared, self.symbols.experiments
        idle = [n for n, one in shared.items() if isinstance(one, dict) and n not in self.used]
        params = {self.name(n): one for n, one in shared.items() if n in self.used or n in idle}
        starts = {one.t0 for one in runs.values()}
        data = {"time": self.time, "t0": self.t0 if len(starts) > 1 else starts.pop()}
        tables = {
            "data": data | ({"by": self.by} if len(runs) > 1 or self.columns else {}),
            "model": self._model(),
            "params": params | {self.name(name): self.name(name) for name in self.columns},
            "initial": self.texts(self._initial(idle)),
            "observe": [
                {
                    "data": one.column,
                    "label": one.label,
                    "model": str(self.text(one.mean)),
                    "noise": {"name": one.noise, one.spread_name: self.text(one.spread)},
                }
                for one in self.series
            ],
        }
        if resting := self.symbols.resting:
            steady = {"params": self.texts(self.at_rest), "reset": self.texts(self.dynamics.resets)}
            tables["steady_state"] = steady | ({} if resting == runs else {"groups": [*resting]})
        return tables

    def _initial(self, idle: Collection[str]) -> dict[str, Node]:
        """A problem has only parameters that it mentions, and these are to be estimated too."""
        initial = dict(self.dynamics.initial)
        if idle:
            listed = first_few([*idle], 20)
            finding = f"These are to be estimated, but no measurement depends on them: {listed}."
            warn([Doubt("set-up", finding, subject=idle)])
            state = next(iter(initial))
            nothing = Node("product", (trees.ZERO, trees.total(*map(trees.name, idle))))
            initial[state] = trees.total(initial[state], nothing)
        return initial

    def _model(self) -> dict[str, Any]:
        dynamics = self.dynamics
        return {
            "name": self.symbols.sbml.name,
            "states": [*map(self.name, dynamics.initial)],
            "flows": {name: self._flow(flow) for name, flow in dynamics.flows.items()},
            "equations": self.texts(dynamics.equations),
            "events": {
                name: {"when": self.text(when), "values": self.texts(values), **options}
                for name, (when, values, options) in dynamics.events.items()
            },
        }

    def _flow(self, flow: Flow) -> str:
        def side(counts: Iterable[tuple[str, float]]) -> str:
            return " + ".join(f"{n:.0f} " * (n != 1) + self.name(state) for state, n in counts)

        return f"{side(flow.takes.items())} -> {side(flow.gives.items())}: {self.text(flow.rate)}"

    def frame(self) -> pd.DataFrame:
        """A row for each measurement, in order of experiment and time."""
        runs, rows = self.symbols.experiments, []
        constant = {label: self._constant_cells(label) for label in runs}
        for label, cells in (row for one in self.series for row in one.rows):
            time = runs[label].t0 if cells[""] == math.inf else cells[""]
            measured = {column: value for column, value in cells.items() if column}
            rows.append({self.by: label, self.time: time, **constant[label], **measured})
        places = {label: at for at, label in enumerate(runs)}
        return pd.DataFrame(
            sorted(rows, key=lambda row: (places[str(row[self.by])], row[self.time]))
        )

    def _constant_cells(self, label: str) -> dict[str, str | float]:
        cells = self.texts({name: column[label] for name, column in self.columns.items()})
        # A cell that names a parameter of no use to any experiment is of no use to this one.
        unused = {self.name(name) for name in self.varying.shared if name not in self.used}
        cells = {name: 0.0 if cell in unused else cell for name, cell in cells.items()}
        runs = self.symbols.experiments
        return cells | ({self.t0: runs[label].t0} if len({e.t0 for e in runs.values()}) > 1 else {})
