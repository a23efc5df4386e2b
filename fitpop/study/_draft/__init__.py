"""Drafting a study for a table: what its columns mean, which model suits, and where to start."""
