"""Fit the measles outbreak of 2003-04 in Niamey, and draw the data, the start and the fit.

python fit_niamey.py              the bundled figures for every two weeks
python fit_niamey.py Niamey.csv   your copy of the weekly table
"""

import sys

import matplotlib.pyplot as plt

import fitpop as fp

if sys.argv[1:]:
    problem = fp.load_study("niamey-weekly", data=sys.argv[1])
else:
    problem = fp.load_study("niamey")

fit = fp.fit(problem)
print(fit)
print("", *problem.notes, sep="\n")

figure, (left, right) = plt.subplots(1, 2, figsize=(9.6, 3.6), layout="constrained", sharey=True)
fp.plot.data(problem, ax=left)
fp.plot.fit(fit, ax=right)
for axes in (left, right):
    axes.set_xlabel("days since the first count")
    axes.spines[["top", "right"]].set_visible(False)
figure.suptitle(problem.title)
figure.savefig("niamey-fit.png", dpi=130)

fp.plot.start(problem).savefig("niamey-start.png")
fp.plot.residuals(fit).savefig("niamey-residuals.png")
print("\nWrote niamey-fit.png, niamey-start.png and niamey-residuals.png")
