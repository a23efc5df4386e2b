"""Forecasts, quantities over time, and backtests."""
