"""Declaring a model: expressions, flows and their symbolic forms."""

from fitpop.model._model import Example, Model

__all__ = ["Example", "Model"]
