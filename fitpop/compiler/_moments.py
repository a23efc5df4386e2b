"""The source of the linear-noise approximation of a flow model, and of what is observed of it."""

from collections import defaultdict
from collections.abc import Sequence

import sympy

from fitpop.compiler import _moment_layout as layout
from fitpop.compiler._jumps import apply_callback, event_branches
from fitpop.compiler._partials import partials
from fitpop.compiler._program import Program, block, callback, literal, load, module, store, values
from fitpop.model import Expression, Model


def moments_source(model: Model, counted: Sequence[str]) -> str:
    """`rates` as in `rates_source`, and `apply` as in `jumps_source`, over rows of moments.

    The covariance follows V' = JV + VJᵀ + Σ rate × ννᵀ, where ν is what one event of a flow
    changes. White noise adds (σ × rate)² to a rate there. There is a counter for each entry of
    `counted`, which may name a flow several times.
    """
    states = len(model.states)
    size = states + len(counted)
    width, places = layout.width_of(size), layout.covariance_places(size)
    program = Program(model)
    rates = {name: program.lower(rate) for name, rate in program.rates().items()}
    slopes = dict(zip(rates, partials(program, [*rates.values()], program.states), strict=True))
    drift: list[list[str]] = [[] for _ in range(size)]
    jacobian, diffusion = defaultdict(list), defaultdict(list)
    for flow in model._flows:
        changes = {model.states.index(state): n for state, n in flow.changes.items()}
        changes |= {states + at: 1 for at, name in enumerate(counted) if name == flow.name}
        variance = rates[flow.name]
        if sigma := model._system.white_noise.get(flow.name):
            spread = program.product(program.value_of(sigma), variance)
            variance = program.total([variance, program.product(spread, spread)])
        for i, change in changes.items():
            drift[i].append(program.product(literal(change), rates[flow.name]))
            for j, slope in slopes[flow.name].items():
                jacobian[i, j].append(program.product(literal(change), slope))
            for j in (j for j in changes if j <= i):
                term = program.product(literal(change * changes[j]), variance)
                diffusion[int(places[i, j])].append(term)
    means = [program.total(terms) for terms in drift]
    added = {place: program.total(terms) for place, terms in diffusion.items()}
    rows: dict[int, dict[int, str]] = defaultdict(dict)
    for (i, j), terms in jacobian.items():
        rows[i][j] = program.total(terms)

    def lines(row: str, derivative: bool) -> list[str]:
        def name(value: str) -> str:
            return program.tangent(value) if derivative else value

        def term(slope: str, j: int) -> str:
            return f"{name(slope)} * c{j}" + f" + {slope} * dc{j}" * derivative

        used = sorted({j for row in rows.values() for j in row})
        return [
            *store(map(name, means), "out", row),
            *block(f"for j in range({size}, {width}):", [f"out[{row}j] = 0.0"]),
            # Entries (i, j) and (j, i) of JV go to one place, so the diagonal is doubled.
            *block(
                f"for j in range({size}):",
                (f"c{j} = y[AT[{j}, j]]" for j in used),
                (f"dc{j} = y[row + AT[{j}, j]]" for j in used if derivative),
                (
                    f"out[{row}AT[{i}, j]] += {' + '.join(term(x, j) for j, x in own.items())}"
                    for i, own in rows.items()
                ),
                [f"out[{row}AT[j, j]] *= 2.0"],
            ),
            *(f"out[{row}{place}] += {name(value)}" for place, value in added.items()),
        ]

    return module(
        ["from numpy import array, zeros", "from fitpop.compiler._covariance import transform"],
        [f"KEEPS_SIGN = {[True] * states}", f"HAS_CORNERS = {program.has_corners}"],
        [f"DECAYS = {[False] * states}", f"AT = array({places.tolist()})"],
        callback(
            "void(f8, i8, *, *, *)",
            "rates(t, k, y, p, out)",
            program.loads(),
            values(program.statements),
            lines("", False),
            program.each_direction(width, lines("row + ", True)),
        ),
        _events(model, size) if model._events else [],
    )


def _events(model: Model, size: int) -> list[str]:
    """An event takes the covariance to GVGᵀ, where G has the slopes of the new values."""
    return apply_callback(
        [f"slopes = zeros((k + 1, {size}, {size}))"],
        block(f"for i in range({size}):", ["slopes[0, i, i] = 1.0"]),
        event_branches(model, with_slopes=True),
        [f"transform(y, width, AT, slopes, zeros((2, {size}, {size})), k)"],
    )


def observation_source(
    model: Model, found: Sequence[Expression], counts: Sequence[str], others: Sequence[str]
) -> str:
    """`observe`, which fills in a record from its MEAN on with `found`, and its SLOPES.

    `counts` and `others` are the names that are no states, in the order of the record.
    """
    program = Program(model)
    counters = [f"c{index}" for index in range(len(counts))]
    inputs = [f"q{index}" for index in range(len(others))]
    names = *model.states, *counts, *others, "t"
    codes = *program.states, *counters, *inputs, "t"
    program.symbols = dict(zip(names, map(sympy.Symbol, codes), strict=True))
    program.active.update(counters, inputs)
    program.varying.update(counters)
    results = list(map(program.value_of, found))
    (slopes,) = partials(program, results[:1], [*program.states, *counters])
    places = [*map(str, range(len(model.states))), *(f"at{at}" for at in range(len(counts)))]

    def loads(prefix: str, row: str, own: str) -> list[str]:
        hidden = zip([*program.states, *counters], places, strict=True)
        return [
            *(f"{prefix}{name} = y[{row}{place}]" for name, place in hidden),
            *load(inputs, "record", f"{own}first + {len(counts)} + ", prefix),
        ]

    def stores(own: str, derivative: bool) -> list[str]:
        name = program.tangent if derivative else str
        return [
            *store(map(name, results), "record", f"{own}{layout.MEAN} + "),
            *(f"record[{own}{layout.SLOPES} + {places[j]}] = {name(x)}" for j, x in slopes.items()),
        ]

    return module(
        callback(
            layout.SIGNATURE,
            "observe(t, k, width, y, stride, record)",
            ["phase = t", f"first = {layout.SLOPES} + int(record[{layout.SIZE}])"],
            (f"at{at} = int(record[first + {at}])" for at in range(len(counts))),
            loads("", "", ""),
            values(program.statements),
            stores("", False),
            block(
                "for d in range(1, k + 1):",
                loads("d", "d * width + ", "d * stride + "),
                program.tangents(program.statements),
                stores("d * stride + ", True),
            ),
        ),
    )
