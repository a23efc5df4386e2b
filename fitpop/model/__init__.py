"""Declaring a model: expressions, flows, events and their symbolic forms."""

from fitpop.model._event import Event
from fitpop.model._model import Example, Model

__all__ = ["Event", "Example", "Model"]
