"""The master equation: the probability of every count."""
