"""Solvers that give one answer, and its derivatives."""
