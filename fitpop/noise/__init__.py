"""Noise models: how observations scatter around what a model predicts."""

from fitpop.noise._continuous import Laplace, LogLaplace, LogNormal, Normal, StudentT
from fitpop.noise._counts import BetaBinomial, Binomial, NegativeBinomial, OutOfTrials, Poisson
from fitpop.noise._noise import Noise, Slopes

__all__ = [
    "BetaBinomial",
    "Binomial",
    "Laplace",
    "LogLaplace",
    "LogNormal",
    "NegativeBinomial",
    "Noise",
    "Normal",
    "Poisson",
    "StudentT",
]
