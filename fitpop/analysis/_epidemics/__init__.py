"""Reproduction numbers, peaks and final sizes."""
