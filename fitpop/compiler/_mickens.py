"""The Mickens step of any flow model as straight-line arithmetic, and the source of a run.

Each flow's rate per head of its source is taken at the old time and multiplies the source at the
new time (modified Patankar-Euler). A flow that depletes nothing is taken at the old time whole.
The linear system that results is eliminated here, once, in an order that follows the flows.

The second-order step solves that system again, with the mean of each flow's rates at the start and
at the first step's end, per head of its source there (MPRK22 with α = 1, Kopecz and Meister 2018).
"""

from collections.abc import Mapping, Sequence
from typing import Any

import sympy

from fitpop._core.advice import advise
from fitpop._core.errors import ModelError
from fitpop.compiler._program import Program, block, function, literal, load, module, store, values
from fitpop.model import Flow, Model, parse_phi, per_head, source_of, to_sympy

_ALMOST_EMPTY = 1e-100
# Elimination links each feeder of a state to each of its targets. More take minutes to compile.
_MOST_FILL_IN = 2_000


def _mickens_step(
    program: Program, model: Model, phi: str, order: int, counted: Sequence[str]
) -> tuple[list[str], list[str]]:
    """The names of the new states, and of what passes through each counted flow in the step."""
    step = program.lower(
        to_sympy(parse_phi(phi, model), program.symbols | {"h": sympy.Symbol("h")})
    )
    old = dict(zip(model.states, program.states, strict=True))
    sources = {flow.name: source_of(flow) for flow in model._flows}
    rates = {name: rate for name, rate in program.rates().items() if name in sources}
    for name, source in sources.items():
        if source is not None:
            rates[name] = _per_head(rates[name], program.symbols[source])
    # In equations, a parameter such as a net growth rate may well be negative.
    checked = bool(model.equations) or not all(map(_never_negative, rates.values()))

    def lowered() -> dict[str, str]:
        return {
            name: program.product(step, *map(program.lower, sympy.Mul.make_args(rate)))
            for name, rate in rates.items()
        }

    def solved(shares: Mapping[str, str]) -> dict[str, str]:
        system = _System(program, old, checked)
        for flow in model._flows:
            system.add(flow, sources[flow.name], shares[flow.name])
        return system.solve()

    shares = lowered()
    new = solved(shares)
    if order == 2:
        program.stage = {old[state]: new[state] for state in old}
        program.stage["t"] = program.total(["t", "h"])
        later, program.stage = lowered(), {}
        for name, source in sources.items():
            weight = literal(1) if source is None else _ratio(program, old[source], new[source])
            both = program.total([program.product(shares[name], weight), later[name]])
            shares[name] = program.product(literal(0.5), both)
        new = solved(shares)
    passed = [
        shares[name] if source is None else program.product(shares[name], new[source])
        for name, source in ((name, sources[name]) for name in counted)
    ]
    return [new[state] for state in model.states], passed


def _ratio(program: Program, old: str, first: str) -> str:
    """A state over its first-order successor, or 1 where that is empty."""
    is_empty = program.emit("<", first, literal(_ALMOST_EMPTY))
    old, first = (program.emit("pick", is_empty, literal(1), value) for value in (old, first))
    return program.product(old, program.emit("inv_finite", first))


def _per_head(rate: Any, source: Any) -> Any:
    cancelled = per_head(rate, source)
    if cancelled is not None:
        return cancelled
    # The source hides in a function, as in min(gamma * I, beds): keep clear of 0 / 0.
    held = sympy.Max(source, _ALMOST_EMPTY, evaluate=False)
    return rate.xreplace({source: held}) / held


def _never_negative(rate: Any) -> bool:
    positive = {symbol: sympy.Dummy(positive=True) for symbol in rate.free_symbols}
    return bool(rate.xreplace(positive).is_nonnegative)


class _System:
    """new[i] * pivot[i] = gains[i] + sum over j of transfers[j][i] * new[j].

    A pivot is kept as what stays or leaves the system, plus the transfers out. Elimination then
    never subtracts (Grassmann, Taksar and Heyman), so totals hold to rounding at any step.
    """

    def __init__(self, program: Program, states: Mapping[str, str], checked: bool) -> None:
        self.program = program
        self.gains = {state: [name] for state, name in states.items()}
        self.slack = {state: [literal(1)] for state in states}
        self.transfers: dict[str, dict[str, list[str]]] = {state: {} for state in states}
        # Whether positivity is not certain from the declaration, and is checked at each step.
        self.checked = checked
        self.fill_in: set[str] = set()

    def add(self, flow: Flow, source: str | None, share: str) -> None:
        for state, change in flow.changes.items():
            if change > 0:
                amount = self.program.product(literal(change), share)
                into = self.gains if source is None else self.transfers[source]
                into.setdefault(state, []).append(amount)
        lost = -sum(flow.changes.values())
        if source is not None and lost:
            self.slack[source].append(self.program.product(literal(lost), share))
            self.checked |= lost < 0

    def solve(self) -> dict[str, str]:
        program = self.program
        eliminated = []
        while self.transfers:
            feeders: dict[str, list[str]] = {state: [] for state in self.transfers}
            for source, targets in self.transfers.items():
                for target in targets:
                    feeders[target].append(source)
            state = min(feeders, key=lambda name: len(feeders[name]))
            eliminated.append((state, *self._eliminate(state, feeders[state])))
        new: dict[str, str] = {}
        for state, own, inflows in reversed(eliminated):
            fed = (program.product(share, new[source]) for source, share in inflows.items())
            new[state] = self._check(">=", program.total([own, *fed]))
        return new

    def _eliminate(self, state: str, feeders: list[str]) -> tuple[str, dict[str, str]]:
        """Write the state's new value as a known part plus shares of its feeders' new values."""
        program = self.program
        outflows = self.transfers.pop(state)
        pivot = program.total([*self.slack[state], *(x for xs in outflows.values() for x in xs)])
        inverse = program.emit("inv_finite", self._check(">", pivot))
        own = program.product(program.total(self.gains[state]), inverse)
        inflows = {
            source: program.product(program.total(self.transfers[source].pop(state)), inverse)
            for source in feeders
        }
        for source, share in inflows.items():
            self.slack[source].append(program.product(share, program.total(self.slack[state])))
        for target, amounts in outflows.items():
            onward = program.total(amounts)
            self.gains[target].append(program.product(onward, own))
            for source, share in inflows.items():
                if source != target:
                    indirect = program.product(onward, share)
                    self.transfers[source].setdefault(target, []).append(indirect)
                    self.fill_in.add(indirect)
        if len(self.fill_in) > _MOST_FILL_IN:
            raise ModelError(
                f"So many of the {len(self.gains)} states exchange with one another that a step of "
                f"Mickens would need over {_MOST_FILL_IN:,} indirect transfers between them, and "
                "minutes or more to compile. " + advise("Use {ode}.")
            )
        return own, inflows

    def _check(self, test: str, value: str) -> str:
        """The value, or NaN where it is on the wrong side of zero."""
        if not self.checked:
            return value
        return self.program.emit("pick", self.program.emit(test, value, literal(0)), value, "nan")


def single_source(model: Model, phi: str, order: int, counted: Sequence[str]) -> str:
    """`advance(start, h, steps, k, y, p, work)`, with rows as in `rates_source`.

    `work` needs `WORK` places for each of the `k` derivatives.
    """
    program, current, new = _step_program(model, phi, order, counted)
    constant, varying = program.split()
    carried = [name for name in program.carried(new) if name in program.active]
    each_direction = "for d in range(k):"
    slot = f"slot = d * {len(carried)}"
    prepare = block(
        each_direction,
        [slot, f"seed = (d + 1) * {len(program.inputs)}"],
        load(program.parameters, "p", "seed + ", "d"),
        program.tangents(constant),
        store(map(program.tangent, carried), "work", "slot + "),
    )
    derivatives = block(
        each_direction,
        [slot, f"row = (d + 1) * {len(new)}"],
        load(current, "y", "row + ", "d"),
        load(carried, "work", "slot + ", "d"),
        program.tangents(varying),
        store(map(program.tangent, new), "y", "row + "),
    )
    steps = block(
        "for step in range(steps):",
        ["t = start + step * h"],
        values(varying),
        derivatives,
        [f"{old} = {name}" for old, name in zip(current, new, strict=True)],
    )
    return module(
        [f"WORK = {len(carried)}"],
        function(
            "void(f8, f8, i8, i8, *, *, *)",
            "advance(start, h, steps, k, y, p, work)",
            load(current, "y"),
            load(program.inputs, "p"),
            values(constant),
            prepare,
            steps,
            store(current, "y"),
        ),
    )


def block_source(model: Model, phi: str, order: int, counted: Sequence[str], lanes: int) -> str:
    """`advance(start, h, steps, fresh, w)` for `lanes` members at once.

    `w` has `WORK` rows of `lanes`: states and totals, parameters, then constants, which are
    computed again if `fresh`. One array with fixed offsets is what lets the inner loop vectorise.
    """
    program, current, new = _step_program(model, phi, order, counted)
    constant, varying = program.split()
    carried = program.carried(new)
    kept = [name for name in carried if name not in program.inputs]
    rows = [*current, *program.inputs, *kept]
    place = {name: f"w[m + {row * lanes}]" for row, name in enumerate(rows)}
    each_member = f"for m in range({lanes}):"
    prepare = block(
        each_member,
        [f"{name} = {place[name]}" for name in program.inputs],
        values(constant),
        [f"{place[name]} = {name}" for name in kept],
    )
    step = block(
        each_member,
        [f"{name} = {place[name]}" for name in (*current, *carried)],
        values(varying),
        [f"{place[old]} = {name}" for old, name in zip(current, new, strict=True)],
    )
    return module(
        [f"WORK = {len(rows)}"],
        function(
            "void(f8, f8, i8, i8, *)",
            "advance(start, h, steps, fresh, w)",
            block("if fresh:", prepare),
            block("for step in range(steps):", ["t = start + step * h"], step),
        ),
    )


def _step_program(
    model: Model, phi: str, order: int, counted: Sequence[str]
) -> tuple[Program, list[str], list[str]]:
    """The program of one step, and the names of the states and totals before and after it."""
    if model.equations:
        try:
            model = model._with_terms_as_flows()
        except ModelError as error:
            raise ModelError(error.message + advise(" Use {ode}, or declare its flows.")) from None
    program = Program(model)
    states, passed = _mickens_step(program, model, phi, order, counted)
    totals = [f"c{index}" for index in range(len(counted))]
    program.varying.update(totals)
    program.active.update(totals)
    sums = [program.total(pair) for pair in zip(totals, passed, strict=True)]
    return program, [*program.states, *totals], [*states, *sums]
