"""Confidence intervals by profile and bootstrap, and the comparison of models."""
