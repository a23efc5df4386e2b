"""Predators and prey: closed orbits, their period, how solvers keep them, and crowded prey."""

import matplotlib.pyplot as plt
import numpy as np

import fitpop as fp
from fitpop import analysis, models, plot


def row(columns):
    return plt.subplots(1, columns, figsize=(3.8 * columns, 3.4), layout="constrained")


scaled = models.lotka_volterra_scaled()
print(analysis.equilibria(scaled))

figure, axes = row(4)
plot.trajectory(fp.simulate(scaled), ax=axes[0])
plot.phase_portrait(scaled, initial={"prey": [1.5, 2, 3, 4], "predator": 1}, ax=axes[1])
for ax, title, starts, box in [
    (axes[2], "near the saddle", {"prey": [0.001, 0.004, 0.012], "predator": 0.09}, (0, 0.1)),
    (axes[3], "near the centre", {"prey": [1.02, 1.05, 1.08], "predator": 1}, (0.9, 1.1)),
]:
    within = {"prey": box, "predator": box}
    plot.phase_portrait(scaled, initial=starts, times=[0, 7], within=within, ax=ax)
    ax.set_title(title)
figure.savefig("predators-orbits.png", dpi=70)

figure, (left, right) = row(2)
over = {"prey": np.linspace(1.05, 4, 30), "p": np.geomspace(0.25, 4, 30)}
plot.heat_map(analysis.sweep(analysis.period, scaled, over), "period", ax=left)
drift = analysis.invariant_drift(
    scaled,
    initial={"prey": 0.8, "predator": 0.8},
    times=np.linspace(0, 300, 301),
    invariant="(prey - log(prey)) / p + p * (predator - log(predator))",
)
print(drift)
for solver, change in drift.changes.items():
    right.plot(drift.times, change, label=solver, linewidth=1)
left.set_xlabel("prey at the start")
right.set(xlabel="time", title="change of the invariant")
right.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
figure.savefig("predators-period.png", dpi=90)

# The more the prey crowd each other, the sooner the swings die; past q = 1 the predators do.
figure, axes = row(3)
logistic, starts = models.lotka_volterra_logistic(), {"prey": [2, 0.2], "predator": [1, 0.3]}
for q, ax in zip([0.2, 0.9, 1.5], axes, strict=True):
    plot.phase_portrait(logistic, {"p": 1, "q": q}, starts, [0, 60], ax=ax)
    ax.set_title(f"q = {q}")
figure.savefig("predators-logistic.png", dpi=80)
