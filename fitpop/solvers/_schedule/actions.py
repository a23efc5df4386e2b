"""The table of what happens at stops, which Python writes and drivers read."""

# Its columns. TARGET is the output, the event, or the first column to set, which takes COUNT values
# from OFFSET on. If the time has derivatives, DELAY is their place in the member's own values.
KIND, TARGET, OFFSET, COUNT, DELAY = range(5)
FIXED = -1

# The kinds. Modes and events are brought up to date before EVENT and all that follow it here.
# SET_LATE is a SET_SHARED that comes an instant after a NOTHING.
SET_SHARED, SET_OWN, SET_LATE, EVENT, NOTHING, OUTPUT = range(6)
# Just before an output, the callback whose address is TARGET is given the states, and the member's
# own values from OFFSET on. It may change both.
CALL = 6

# The entries of `jump_code`: two addresses, the first mode's column, and three counts.
GUARDS, APPLY, FIRST_MODE, GUARD_COUNT, EVENT_COUNT, STATE_COUNT = range(6)
