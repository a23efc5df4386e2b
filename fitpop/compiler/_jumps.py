"""The source of a model's guards and events, with their derivatives."""

from collections.abc import Iterable

from fitpop.compiler._partials import partials
from fitpop.compiler._program import Program, block, callback, literal, load, module, values
from fitpop.model import Expression, Model, to_sympy


def jumps_source(model: Model) -> str:
    """Two callbacks, over rows of `y` that are `width` long, as in `rates_source`.

    `guards(t, k, width, y, p, out)` gives rows of each guard's value, and then of 1 for each event
    whose condition holds. `apply(event, t, k, width, y, p)` sets the states of an event in place.
    In a row of derivatives, the place of the phase holds the derivative of `t`.
    """
    system = model._system
    program, results = _lowered(model, (guard.value for guard in system.guards.values()))
    for event in system.events:
        holds = event.condition and program.condition(to_sympy(event.condition, program.symbols))
        results.append(holds or literal(0))
    places = [f"out[d * {len(results)} + {index}]" for index in range(len(results))]
    guards = program.loads(), _with_derivatives(program, results, places)
    return module(
        callback("void(f8, i8, i8, *, *, *)", "guards(t, k, width, y, p, out)", *guards),
        apply_callback(event_branches(model)),
    )


def apply_callback(*parts: Iterable[str]) -> list[str]:
    return callback("void(i8, f8, i8, i8, *, *)", "apply(event, t, k, width, y, p)", *parts)


def event_branches(model: Model, with_slopes: bool = False) -> list[str]:
    """Lines that set the states of `event`, and if asked their `slopes` by the old states."""
    branches = []
    for index, event in enumerate(model._system.events):
        program, results = _lowered(model, event.values.values())
        changed = [model.states.index(state) for state in event.values]
        places = [f"y[d * width + {i}]" for i in changed]
        rows = partials(program, results[:], program.states) if with_slopes else []
        for i, slopes in zip(changed, rows, strict=with_slopes):
            for j, slope in ({i: literal(0)} | slopes).items():
                results.append(slope)
                places.append(f"slopes[d, {i}, {j}]")
        body = _with_derivatives(program, results, places)
        # New values are worked out at one instant, so their conditions test `t` itself.
        branches += block(f"if event == {index}:", program.loads(), ["phase = t"], body)
    return branches


def _lowered(model: Model, expressions: Iterable[Expression]) -> tuple[Program, list[str]]:
    program = Program(model)
    program.active.add("t")
    return program, list(map(program.value_of, expressions))


def _with_derivatives(program: Program, results: list[str], places: list[str]) -> list[str]:
    seed, pairs = f"d * {len(program.inputs)} + ", list(zip(places, results, strict=True))
    derivatives = block(
        "for d in range(1, k + 1):",
        load(program.states, "y", "d * width + ", "d"),
        load([*program.inputs[:-1], "t"], "p", seed, "d"),
        program.tangents(program.statements),
        (f"{place} = {program.tangent(name)}" for place, name in pairs),
    )
    stores = (f"{place} = {name}" for place, name in pairs)
    return [*values(program.statements), "d = 0", *stores, *derivatives]
