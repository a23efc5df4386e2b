"""The source of a run of Mickens steps: one member with derivatives, or a block of members."""

from collections.abc import Sequence

from fitpop.compiler._patankar import mickens_step
from fitpop.compiler._program import Program, block, function, load, module, store, values
from fitpop.model._model import Model


def single_source(model: Model, phi: str, order: int, counted: Sequence[str]) -> str:
    """`advance(start, h, steps, k, y, p, work)`, with rows as in `rates_source`.

    `work` needs `WORK` places for each of the `k` derivatives.
    """
    program, current, new = _step(model, phi, order, counted)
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
    program, current, new = _step(model, phi, order, counted)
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


def _step(
    model: Model, phi: str, order: int, counted: Sequence[str]
) -> tuple[Program, list[str], list[str]]:
    """The program of one step, and the names of the states and totals before and after it."""
    program = Program(model)
    states, passed = mickens_step(program, model, phi, order, counted)
    totals = [f"c{index}" for index in range(len(counted))]
    program.varying.update(totals)
    program.active.update(totals)
    sums = [program.total(pair) for pair in zip(totals, passed, strict=True)]
    return program, [*program.states, *totals], [*states, *sums]
