"""What a guard's mode is: whether its value is above zero, or at least zero; or its floor."""

ABOVE, AT_LEAST, FLOOR = range(3)
# Times that differ by less than this share are the same time.
INSTANT = 1e-13
