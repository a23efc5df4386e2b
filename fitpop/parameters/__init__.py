"""Parameters: what a user says of them, and their layout in a vector."""
