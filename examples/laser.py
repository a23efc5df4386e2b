"""The laser: dark below its threshold, and ringing as it settles above it."""

import matplotlib.pyplot as plt
import numpy as np

import fitpop as fp
from fitpop import analysis, models, plot

laser = models.laser_scaled()
print(analysis.equilibria(laser, {"p": 0.1, "r": 2}))
print(analysis.ringing(laser, {"p": 0.1, "r": 2}))

figure, axes = plt.subplots(2, 2, figsize=(9, 6.4), layout="constrained")
for r, side, end, (top, bottom) in zip([0.05, 2], ["below", "above"], [50, 8], axes.T, strict=True):
    run = {"params": {"p": 0.1, "r": r}, "initial": {"F": 0.5, "A": 0}}
    times = np.linspace(0, end, 1001)
    plot.trajectory(fp.simulate(laser, **run, times=times), ax=top)
    plot.phase_portrait(laser, **run, times=times, states=["A", "F"], ax=bottom)
    top.set_title(f"{side} threshold: p = 0.1, r = {r}")
    bottom.set_title("")
figure.savefig("laser-threshold.png", dpi=80)

# Measured on the runs, and predicted by the eigenvalues. It rings where r² < 4(r/p − 1).
over = {"p": np.geomspace(0.02, 1, 30), "r": np.geomspace(0.05, 20, 30)}
table = analysis.sweep(analysis.ringing, laser, over, initial={"F": 1, "A": 1})
figure, axes = plt.subplots(2, 2, figsize=(9, 6.4), layout="constrained")
names = ["frequency", "decay_time", "linear_frequency", "linear_decay_time"]
for name, ax in zip(names, axes.flat, strict=True):
    plot.heat_map(table, name, log=True, ax=ax)
figure.savefig("laser-ringing.png", dpi=80)

# With plt.show() in place of savefig, the sliders move.
plot.explore(laser).savefig("laser-sliders.png", dpi=80)
