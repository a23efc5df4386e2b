"""Find how much of the Niamey estimates is the solver's step, and refit at a safe one.

python step_size.py              the bundled figures for every two weeks
python step_size.py Niamey.csv   your copy of the weekly table
"""

import dataclasses
import sys

import fitpop as fp

if sys.argv[1:]:
    problem = fp.load_study("niamey-weekly", data=sys.argv[1])
else:
    problem = fp.load_study("niamey")

study = fp.step_study(problem, steps=[7, 2, 1, 0.5, 0.25, 0.1, 0.01])
print(study, end="\n\n")

solver = fp.Mickens(study.recommended) if study.recommended else fp.Ode()
print(fp.fit(dataclasses.replace(problem, solver=solver)))

fp.plot.steps(study).savefig("niamey-steps.png")
print("\nWrote niamey-steps.png")
