"""Where time is cut and what happens there: outputs, switches, knots, events and fixed steps."""
