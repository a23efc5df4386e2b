"""Following states that come too close to zero for floating point, by their logarithms."""

import re

import numpy as np

from fitpop._core.arrays import Bools, Floats
from fitpop._core.errors import ModelError
from fitpop.analysis._field import Field, effects
from fitpop.analysis._long_run import CYCLES, LongRun
from fitpop.analysis._newton import trial_states
from fitpop.model._expression import Expression
from fitpop.model._model import Model

# A state's rate per head is taken at no less than the exponential of this.
_LEAST_LOG = -300


def periods_in_logs(field: Field, start: Floats, watched: Expression) -> Floats:
    """Each member's period, or NaN where no orbit closes this way either."""
    model, periods = field.model, np.full(len(start), np.nan)
    each = zip(field.params, start, strict=True)
    logged = np.array([_has_rate_per_head(Field(model, p[None]), y) for p, y in each])
    for chosen in np.unique(logged[logged.any(axis=1)], axis=0):
        members = (logged == chosen).all(axis=1)
        names = [state for state, is_log in zip(model.states, chosen, strict=True) if is_log]
        try:
            in_logs = _model_in_logs(model, names)
            marker = Expression.parse(
                _substituted(model._written_out(watched.text, "of"), names), "of"
            )
        except ModelError:  # The rewritten rates are longer than a declaration may be.
            continue
        columns = [model.parameters.index(name) for name in in_logs.parameters]
        initial = start[members]
        initial[:, chosen] = np.log(initial[:, chosen])
        run = LongRun(Field(in_logs, field.params[members][:, columns]), initial, marker).finish()
        run.reasons(has_arrays=True)
        periods[members] = np.where(run.outcome == CYCLES, run.period, np.nan)
    return periods


def _has_rate_per_head(field: Field, start: Floats) -> Bools:
    """Which states are positive, and change in proportion to their size once it is small."""
    others, found = np.abs(trial_states(field, start, 20)) + 1e-3, start > 0
    for column in np.flatnonzero(found):
        per_head = []
        for size in np.exp([_LEAST_LOG, 2 * _LEAST_LOG]):
            states = others.copy()
            states[:, column] = size
            with np.errstate(all="ignore"):
                per_head.append(field.slopes(states)[:, column] / size)
        found[column] = np.allclose(per_head[0], per_head[1], 1e-9, 1e-100, equal_nan=True)
    return found


def _model_in_logs(model: Model, names: list[str]) -> Model:
    """The same equations, in which each of `names` stands for its logarithm."""
    equations = {}
    for state in model.states:
        terms = [
            f"({changes[state]}) * ({model._rates[rate].text})"
            for rate, changes in effects(model).items()
            if state in changes
        ]
        slope = " + ".join(terms) or "0"
        slope = f"({slope}) / {state}" if state in names else slope
        equations[state] = _substituted(slope, names, state)
    return Model(equations=equations, name=model.name)


def _substituted(text: str, names: list[str], own: str | None = None) -> str:
    def exponential(match: re.Match[str]) -> str:
        name = match[0]
        return f"exp(max({name}, {_LEAST_LOG}))" if name == own else f"exp({name})"

    return re.sub(rf"(?<![\w.])({'|'.join(map(re.escape, names))})(?!\w|\s*\()", exponential, text)
