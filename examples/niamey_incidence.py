"""Read the Niamey counts as new infections, and as the number ill, with the same noise.

python niamey_incidence.py              the bundled figures for every two weeks
python niamey_incidence.py Niamey.csv   your copy of the weekly table
"""

import dataclasses
import sys

import matplotlib.pyplot as plt

import fitpop as fp

if sys.argv[1:]:
    study, window = fp.load_study("niamey-weekly", data=sys.argv[1]), 7
else:
    study, window = fp.load_study("niamey"), 14

cases, noise = study.observe[0].data, fp.noise.NegativeBinomial("k")
k = fp.Param(5, 0)

incidence = fp.Problem(
    fp.models.sir(),
    study.data,
    time=study.time,
    t0=-window,  # The first count covers the window before it.
    observe=[fp.Observe(cases, "incidence(infection)", noise, window, label="cases")],
    params={
        "beta": fp.Param(0.2, 0),
        "gamma": 1 / 14,
        "N": fp.Param(50_000, 0),  # The susceptible pool, not the city.
        "I0": fp.Param(10, 0),
        "k": k,
    },
    initial={"S": "N - I0", "I": "I0", "R": 0},
    title="As new infections",
)
prevalence = dataclasses.replace(
    study,
    observe=[fp.Observe(cases, "I", noise, label="cases")],
    params={**study.fixed, "beta": fp.Param(0.79, 0), "gamma": fp.Param(0.7, 0), "k": k},
    title="As the number ill",
)

figure, panels = plt.subplots(1, 2, figsize=(9.6, 3.8), layout="constrained", sharey=True)
for problem, axes in zip((incidence, prevalence), panels, strict=True):
    fit = fp.fit(problem)
    print(fit, end="\n\n")
    fp.plot.fit(fit, ax=axes)
    axes.set_title(f"{problem.title}: R0 = {fit.derived['R0']:.2f}", pad=22)
    axes.set_xlabel("days since the first count")
figure.savefig("niamey-incidence.png", dpi=110)
print("Wrote niamey-incidence.png")
