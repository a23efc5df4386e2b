"""The source of a model's guards and events, with their derivatives."""

from collections.abc import Iterable

from fitpop.compiler._partials import partials
from fitpop.compiler._program import Program, block, callback, literal, load, module, values
from fitpop.model import Expression, Model, to_sympy


def jumps_source(model: Model) -> str:
    """Two callbacks, over rows of `y` that are `width` long, as in `rates_source`.

    `guards(t, k, width, y, p, out)` gives rows of each guard's value, and then for each event 1 if
    its condition holds, or else 0, or -1 if it is not persistent. `apply(event, t, k, width, y, p)`
    sets the states of an event in place, and `apply(-1 - event, ...)` its kept values.
    In a row of derivatives, the place of the phase holds the derivative of `t`.
    """
    system = model._system
    program, results = _lowered(model, (guard.value for guard in system.guards.values()))
    for event in system.events:
        holds = event.condition and program.condition(to_sympy(event.condition, program.symbols))
        holds = holds or literal(0)
        results.append(
            holds if event.declared.persistent else program.total([holds, holds, literal(-1)])
        )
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
    system, branches = model._system, []
    for index, event in enumerate(system.events):
        program, results = _lowered(model, event.values.values())
        changed = [model.states.index(state) for state in event.values]
        places = [f"y[d * width + {i}]" for i in changed]
        rows = partials(program, results[:], program.states) if with_slopes else []
        for i, slopes in zip(changed, rows, strict=with_slopes):
            for j, slope in ({i: literal(0)} | slopes).items():
                results.append(slope)
                places.append(f"slopes[d, {i}, {j}]")
        if index in system.kept and not with_slopes:
            columns = list(map(system.columns.index, system.kept[index]))
            kept = [f"p[d * {len(program.inputs)} + {column}]" for column in columns]
            branches += _branch(-1 - index, program, results, kept)
            program, results = Program(model), [program.inputs[column] for column in columns]
            program.active.update(results)
            results, places = results + [literal(0)] * len(kept), places + kept
        branches += _branch(index, program, results, places)
        if event.declared.values_at_trigger:
            # There is no room for a second set of values. It then waits for ever, and so chatters.
            waits = f"p[{system.columns.index(f'`waits {index}')}]"
            branches += block(f"if event == {-1 - index} and {waits} > 1:", [f"{waits} = 1e300"])
        # The covariance with earlier states is not known, so kept values may not be overtaken.
        for other in system.kept if with_slopes else ():
            used = (name for new in system.events[other].values.values() for name in new.names)
            if not event.values.keys().isdisjoint(used):
                column = system.columns.index(f"`waits {other}")
                branches += block(f"if event == {index} and p[{column}]:", ["y[0] = nan"])
    return branches


def _branch(event: int, program: Program, results: list[str], places: list[str]) -> list[str]:
    """New values are worked out at one instant, so their conditions test `t` itself."""
    body = _with_derivatives(program, results, places)
    return block(f"if event == {event}:", program.loads(), ["phase = t"], body)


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
