"""The columns in which a stochastic run keeps its place, so that it can pause and go on."""

# WORK counts a run's events, or its steps since LAST_CUT. CAUSE is the index of the flow or the
# event that failed, or of the group that died out. MEMBER is the run's row in the stops.
STATUS, TIME, NEXT_OUTPUT, WORK, WINDOW, CAUSE, MEMBER, NEXT_STOP, LAST_CUT = range(9)
COLUMNS = 9

# Values of STATUS. Those after EXTINCT are failures.
RUNNING, FINISHED, EXTINCT, BAD_RATE, OVERDRAWN, TOO_MANY_EVENTS, TOO_LARGE, UNBOUNDED = range(8)
BAD_EVENT, CHATTERS = range(8, 10)

# The CAUSE when several groups die out at once, and when none has.
TOGETHER, NONE = -2, -1

# The rows of a tally of tau-leaping, which has a column for each flow.
LIMITED_DRAWS, EVENTS_DRAWN, EVENTS_CUT = range(3)

# In a state space, where an event leads if not to a listed state. Past the limit of state s it
# leads to BEYOND - s.
BELOW_ZERO, UNLISTED, BEYOND = -1, -2, -3

# Floats hold every whole number up to here, with room for a step's sums.
LARGEST_COUNT = 1e15
