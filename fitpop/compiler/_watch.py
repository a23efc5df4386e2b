"""The source of a quantity whose maxima are sought."""

from fitpop.compiler._program import Program, block, module, store, values
from fitpop.model._expression import Expression
from fitpop.model._model import Model
from fitpop.model._symbolic import to_sympy


def watch_source(model: Model, watched: Expression) -> str:
    """`watch(y, slopes, p, out)` gives the value and its rate of change."""
    program = Program(model)
    program.active -= set(program.parameters)
    result = program.lower(to_sympy(watched, program.symbols))
    # Only what is used is read, so that models can share the machine code.
    used = {result, *(arg for statement in program.statements for arg in statement.args)}
    body = [
        *(f"{y}, d{y} = y[{i}], slopes[{i}]" for i, y in enumerate(program.states) if y in used),
        *(f"{p} = p[{i}]" for i, p in enumerate(program.parameters) if p in used),
        *values(program.statements),
        *program.tangents(program.statements),
        *store([result, program.tangent(result)], "out"),
    ]
    return module(['@callback("void(*, *, *, *)")'], block("def watch(y, slopes, p, out):", body))
