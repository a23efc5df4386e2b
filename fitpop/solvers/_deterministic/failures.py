"""Why a member failed. Drivers write a code, the time and the index of a state, guard or event."""

NOT_FINITE = 1
NEGATIVE = 2
STEP_COLLAPSED = 3
TOO_MANY_STEPS = 4
STIFF = 5
GUARD_CHATTERS = 6
EVENT_CHATTERS = 7
NEGATIVE_START = 8
UNDEFINED_TIME = 9
NO_REST = 10
