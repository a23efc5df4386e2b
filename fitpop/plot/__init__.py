"""Figures of results. Each function returns a Matplotlib figure."""

__all__: list[str] = []
