"""Maxima, periods and conserved quantities along a run."""
