"""The source of a model's guards and events, with their derivatives."""

from collections.abc import Iterable

from fitpop.compiler._program import Program, block, literal, load, module, values
from fitpop.model import Expression, Model, to_sympy


def jumps_source(model: Model) -> str:
    """Two callbacks, over rows of `y` that are `width` long, as in `rates_source`.

    `guards(t, k, width, y, p, out)` gives rows of each guard's value, and then of 1 for each event
    whose condition holds. `apply(event, t, k, width, y, p)` sets the states of an event in place.
    In a row of derivatives, the place of the phase holds the derivative of `t`.
    """
    system = model._system
    program, results = lowered(model, (guard.value for guard in system.guards.values()))
    for event in system.events:
        holds = event.condition and program.condition(to_sympy(event.condition, program.symbols))
        results.append(holds or literal(0))
    places = [f"out[d * {len(results)} + {index}]" for index in range(len(results))]
    guards = body_with_derivatives(program, results, places)
    branches = []
    for index, event in enumerate(system.events):
        program, results = lowered(model, event.values.values())
        places = [f"y[d * width + {model.states.index(state)}]" for state in event.values]
        body = body_with_derivatives(program, results, places)
        # New values are worked out at one instant, so their conditions test `t` itself.
        body.insert(len(program.states) + len(program.inputs), "phase = t")
        branches += block(f"if event == {index}:", body)
    return module(
        ['@callback("void(f8, i8, i8, *, *, *)")'],
        block("def guards(t, k, width, y, p, out):", guards),
        ['@callback("void(i8, f8, i8, i8, *, *)")'],
        block("def apply(event, t, k, width, y, p):", branches),
    )


def lowered(model: Model, expressions: Iterable[Expression]) -> tuple[Program, list[str]]:
    program = Program(model)
    program.active.add("t")
    return program, [program.lower(to_sympy(one, program.symbols)) for one in expressions]


def body_with_derivatives(program: Program, results: list[str], places: list[str]) -> list[str]:
    seed = f"d * {len(program.inputs)} + "
    derivatives = block(
        "for d in range(1, k + 1):",
        load(program.states, "y", "d * width + ", "d"),
        load([*program.inputs[:-1], "t"], "p", seed, "d"),
        program.tangents(program.statements),
        (f"{place} = {program.tangent(name)}" for place, name in zip(places, results, strict=True)),
    )
    return [
        *load(program.states, "y"),
        *load(program.inputs, "p"),
        *values(program.statements),
        "d = 0",
        *(f"{place} = {name}" for place, name in zip(places, results, strict=True)),
        *derivatives,
    ]
