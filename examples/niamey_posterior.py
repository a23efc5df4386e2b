"""The posterior of the Niamey measles fit: a summary, two figures and a saved file.

python niamey_posterior.py              the bundled biweekly counts
python niamey_posterior.py Niamey.csv   the weekly table
"""

import sys

import fitpop as fp

if len(sys.argv) > 1:
    problem = fp.load_study("niamey-weekly", data=sys.argv[1])
else:
    problem = fp.load_study("niamey")

# The priors are flat between the bounds, and the scale of the noise is unknown.
posterior = fp.sample(fp.fit(problem), seed=1)
print(posterior)

# beta and gamma lie along a narrow ridge, so R0 is known far better than either of them.
low, high = posterior.interval("R0")
print(f"\nR0 lies between {low:.3f} and {high:.3f} with probability 95%, if the model is right.")

fp.plot.corner(posterior, ["beta", "gamma", "R0"]).savefig("niamey_corner.png", dpi=80)
fp.plot.traces(posterior).savefig("niamey_traces.png", dpi=80)
fp.save(posterior, "niamey_posterior.fitpop")
