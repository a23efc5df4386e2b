"""How many runs take a step together. It stands apart, so that reading it loads no compiler."""

LANES = 16
