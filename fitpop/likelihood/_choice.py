"""Which likelihood a problem gets."""

from collections.abc import Sequence

from fitpop._core.advice import advise
from fitpop._core.errors import SettingError
from fitpop.likelihood._linear_noise import LinearNoiseLikelihood
from fitpop.likelihood._objective import Objective
from fitpop.likelihood._particles import ParticleLikelihood
from fitpop.likelihood._path import PathLikelihood, SumOfSquares
from fitpop.likelihood._predictor import Predictor
from fitpop.likelihood._series import Series
from fitpop.parameters import Layout
from fitpop.solvers import LinearNoise, Solver, Stochastic


def objective_of(
    predictor: Predictor, series: Sequence[Series], layout: Layout, solver: Solver
) -> Objective:
    """The way of scoring that the solver and the noise call for."""
    if isinstance(solver, Stochastic):
        return ParticleLikelihood(predictor, series, layout, solver)
    if isinstance(solver, LinearNoise):
        return LinearNoiseLikelihood(predictor, series, layout)
    _require_no_estimated_white_noise(predictor, series, layout)
    return (PathLikelihood if series[0].noise else SumOfSquares)(predictor, series, layout)


def _require_no_estimated_white_noise(
    predictor: Predictor, series: Sequence[Series], layout: Layout
) -> None:
    elsewhere = [tuple(predictor.initial_names)]
    elsewhere += [(*one.output.expression.names, *one.spread_names) for one in series]
    for name in sorted(predictor.model._only_in_white_noise.difference(*elsewhere)):
        scalars = layout.curves[name].scalars if name in layout.curves else [name]
        if layout.free.keys() & scalars:
            raise SettingError(
                f"{name} sets white noise, of which a deterministic solver takes the mean, so it "
                "cannot be estimated: "
                + advise("give it a number, or use {linear_noise} or {euler_multinomial}.")
            )
