"""The source of a model's rates of change, and of a quantity whose maxima are sought."""

from collections.abc import Sequence

from fitpop.compiler._program import Program, callback, function, literal, module, store, values
from fitpop.model import Expression, Model, per_head


def rates_source(model: Model, counted: Sequence[str]) -> str:
    """`rates(t, k, y, p, out)`, over a row of values and `k` rows of derivatives.

    A row of `y` or `out` has the states, then a running total for each counted flow.
    `KEEPS_SIGN` says which states can come close to zero but never cross it.
    `DECAYS` says which change at a constant rate per head, between two stops.
    `HAS_CORNERS` says whether the derivatives can jump.
    """
    program = Program(model)
    symbolic = program.rates()
    named = {name: program.lower(rate) for name, rate in symbolic.items()}
    terms: dict[str, list[str]] = {state: [] for state in model.states}
    for state in model.equations:
        terms[state].append(named[state])
    for flow in model._flows:
        for state, change in flow.changes.items():
            terms[state].append(program.product(literal(change), named[flow.name]))
    results = [*map(program.total, terms.values()), *(named[flow] for flow in counted)]
    keeps_sign = [
        bool(model.flows) or per_head(symbolic[state], program.symbols[state]) is not None
        for state in model.states
    ]

    def decays(state: str) -> bool:
        names = [flow.name for flow in model._flows if flow.changes.get(state)]
        names += [state] if model.equations else []
        heads = (per_head(symbolic[name], program.symbols[state]) for name in names)
        constant = set(program.parameters)
        return all(x is not None and {*map(str, x.free_symbols)} <= constant for x in heads)

    return module(
        [f"KEEPS_SIGN = {keeps_sign}", f"HAS_CORNERS = {program.has_corners}"],
        [f"DECAYS = {list(map(decays, model.states))}"],
        function(
            "void(f8, i8, *, *, *)",
            "rates(t, k, y, p, out)",
            program.loads(),
            values(program.statements),
            store(results, "out"),
            program.each_direction(
                len(results), store(map(program.tangent, results), "out", "row + ")
            ),
        ),
    )


def watch_source(model: Model, watched: Expression) -> str:
    """`watch(y, slopes, p, out)` gives the value and its rate of change."""
    program = Program(model)
    program.active -= set(program.parameters)
    result = program.value_of(watched)
    # Only what is used is read, so that models can share the machine code.
    used = {result, *(arg for statement in program.statements for arg in statement.args)}
    body = [
        *(f"{y}, d{y} = y[{i}], slopes[{i}]" for i, y in enumerate(program.states) if y in used),
        *(f"{p} = p[{i}]" for i, p in enumerate(program.parameters) if p in used),
        *values(program.statements),
        *program.tangents(program.statements),
        *store([result, program.tangent(result)], "out"),
    ]
    return module(callback("void(*, *, *, *)", "watch(y, slopes, p, out)", body))
