"""The parts of `sample`. Only `_ensemble` imports emcee."""
