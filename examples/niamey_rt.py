"""Let the transmission rate change through the Niamey outbreak, and follow Rt.

python niamey_rt.py              the bundled figures for every two weeks
python niamey_rt.py Niamey.csv   your copy of the weekly table
"""

import sys

import matplotlib.pyplot as plt

import fitpop as fp

if sys.argv[1:]:
    study, window = fp.load_study("niamey-weekly", data=sys.argv[1]), 7
else:
    study, window = fp.load_study("niamey"), 14

noise = fp.noise.NegativeBinomial("k")
problem = fp.Problem(
    fp.models.seir(),
    study.data,
    time=study.time,
    t0=-window,  # The first count covers the window before it.
    observe=fp.Observe(study.observe[0].data, "incidence(onset)", noise, window, label="cases"),
    params={
        "beta": fp.Smooth(0.25),
        "sigma": 1 / 8,  # Measles is latent for about 8 days, and infectious for 5.
        "gamma": 1 / 5,
        # The counts cannot tell a falling beta from a shrinking pool. Rt is their product.
        "N": study.fixed["N"],
        "I0": fp.Param(10, 0),
        "k": fp.Param(10, 0),
    },
    initial={"S": "N - 2.6 * I0", "E": "1.6 * I0", "I": "I0", "R": 0},
    title="Measles in Niamey, with changing transmission",
)
fit = fp.fit(problem)
rt = fp.over_time(fit, "Rt")
print(fit, rt, sep="\n\n")

figure, (left, right) = plt.subplots(1, 2, figsize=(9.6, 3.8), layout="constrained")
fp.plot.fit(fit, ax=left)
fp.plot.over_time(rt, ax=right)
figure.savefig("niamey-rt.png", dpi=110)
print("Wrote niamey-rt.png")
