"""What a guard's mode is: whether its value is above zero, or at least zero; or its floor."""

ABOVE, AT_LEAST, FLOOR = range(3)
