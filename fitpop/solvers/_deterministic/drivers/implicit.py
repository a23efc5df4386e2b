"""How a driver calls the stiff method, which is compiled apart and only when it is needed."""

from fitpop.compiler._native import helper

STAGES = 5
# The first places of the method's `memory`. The driver sets GUESS, to say what the last step that
# was solved is to the next. The method sets FASTEST, a rough size of the Jacobian's eigenvalues,
# and EFFORT, the share of the allowed iterations that it took. The others are the method's own.
GUESS, FASTEST, EFFORT, SOLVED_STEP, GUIDE_STEP, GUIDE_OFFSET, HEADER = range(7)
# The values of GUESS: no guide, one to ignore, the step before, or a longer one from this time.
AFRESH, REJECTED, ACCEPTED, LONGER = range(4)


@helper
def memory_size(rows: int, width: int, columns: int) -> int:
    """How many floats the method works in."""
    vectors = (4 * STAGES + 1) * rows * width
    return HEADER + vectors + (STAGES + 3) * (width + 1) * width + (width + 1) * columns


@helper
def cost(rows: int, width: int) -> float:
    """About how many explicit steps take as long as one implicit step."""
    return 4 + width / 4 + width * width / (50 * rows)
