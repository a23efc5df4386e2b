"""The table of what happens at stops, which Python writes and drivers read."""

# Its columns. TARGET is the output, the event, or the first column to set, which takes COUNT values
# from OFFSET on. If the time has derivatives, DELAY is their place in the member's own values.
KIND, TARGET, OFFSET, COUNT, DELAY = range(5)
FIXED = -1

# The kinds, in the order in which they happen at one time.
SET_SHARED, SET_OWN, EVENT, OUTPUT = range(4)
# Just before an output, the callback whose address is TARGET is given the states, and the member's
# own values from OFFSET on. It may change both.
CALL = 4

# The entries of `jump_code`: two addresses, the first mode's column, and three counts.
GUARDS, APPLY, FIRST_MODE, GUARD_COUNT, EVENT_COUNT, STATE_COUNT = range(6)
