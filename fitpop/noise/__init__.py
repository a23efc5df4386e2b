"""Noise models: how observations scatter around what a model predicts."""

from fitpop.noise._built_in import LogNormal, NegativeBinomial, Normal, Poisson
from fitpop.noise._noise import Noise

__all__ = ["LogNormal", "NegativeBinomial", "Noise", "Normal", "Poisson"]
