"""Fit population models to counts, and learn how far the answer can be trusted."""
