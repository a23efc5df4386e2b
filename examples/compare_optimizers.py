"""Compare L-BFGS-B, COBYLA and lmfit on the Niamey outbreak, and write the report.

python compare_optimizers.py              the bundled figures for every two weeks
python compare_optimizers.py Niamey.csv   your copy of the weekly table
"""

import sys
import warnings

import fitpop as fp

# Each result prints its own warnings.
warnings.simplefilter("ignore", fp.FitpopWarning)

if sys.argv[1:]:
    problem = fp.load_study("niamey-weekly", data=sys.argv[1])
else:
    problem = fp.load_study("niamey")

comparison = fp.compare_optimizers(problem)
print(comparison, end="\n\n")

# The same libraries on the raw problem, with their default settings.
unaided = fp.compare_optimizers(problem, precondition=False)
print(unaided, end="\n\n")
fp.plot.valley(unaided).savefig("niamey-unaided.png")

steps = fp.step_study(problem)
fp.report.write("niamey.html", fp.fit(problem), comparison=comparison, steps=steps)
print("Wrote niamey.html and niamey-unaided.png")
