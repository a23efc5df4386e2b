"""Fitting a stochastic model, whose likelihood particle filters can only estimate."""
