"""Noise models: how observations scatter around what a model predicts."""

from fitpop.noise._noise import LogNormal, NegativeBinomial, Noise, Normal, Poisson

__all__ = ["LogNormal", "NegativeBinomial", "Noise", "Normal", "Poisson"]
