"""Questions about stochastic runs and the master equation."""
