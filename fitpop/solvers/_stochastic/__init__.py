"""Solvers that draw runs at random."""
