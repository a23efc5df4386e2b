"""Why a member of a run failed. Drivers write a code, the time and the state's index."""

NOT_FINITE = 1
NEGATIVE = 2
STEP_COLLAPSED = 3
TOO_MANY_STEPS = 4
STIFF = 5
