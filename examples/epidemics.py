"""Epidemics: endemic or not, how high the peak, and how much immunity holds it down."""

import matplotlib.pyplot as plt
import numpy as np

import fitpop as fp
from fitpop import analysis, models, plot


def grid(rows, columns):
    return plt.subplots(rows, columns, figsize=(3.6 * columns, 3 * rows), layout="constrained")


# Four standard cases: from one case in three populations, and as fractions from three starts.
vital, days = models.sir_demography(), np.linspace(0, 1000, 1001)
cases = [(0.5, 0.8, 0.4), (0.2, 0.04, 0.01), (0.8, 0.4, 0.01), (0.8, 0.7, 0.01)]
starts = {"S": [0.99, 0.6, 0.2], "I": [0.01, 0.1, 0.2], "R": [0, 0.3, 0.6]}
figure, axes = grid(2, 4)
for (beta, gamma, mu), (top, bottom) in zip(cases, axes.T, strict=True):
    rates = {"beta": beta, "gamma": gamma, "mu": mu}
    run = fp.simulate(vital, rates | {"N": [1e2, 1e4, 1e6]}, {"S": "N - 1", "I": 1, "R": 0}, days)
    plot.trajectory(run, ["S / N", "I / N", "R / N"], ax=top)
    top.set_title(f"R0 = {analysis.reproduction_number(vital, rates | {'N': 1}).R0:.3f}")
    plot.phase_portrait(vital, rates | {"N": 1}, starts, days, ax=bottom)
    bottom.set_title("N = 1")
figure.savefig("epidemics-demography.png", dpi=70)

# Plain against staged infection: over the rates, and over the share v that is immune at first.
rates, shares = {"beta": 0.8, "gamma": 0.2, "N": 1, "v": 0}, {"v": np.linspace(0, 0.9, 46)}
over = {"beta": np.linspace(0.05, 1, 30), "gamma": np.linspace(0.05, 0.5, 30)}
figure, axes = grid(3, 3)
panels = [(analysis.peak, "height"), (analysis.peak, "time"), (analysis.final_size, "infections")]
for row, (model, first) in enumerate([(models.sir(), "I"), (models.staged_sir(), "I1")]):
    start = dict.fromkeys(model.states, 0) | {"S": "0.9 - v", first: 0.1, "R": "v"}
    print(analysis.critical_immunity(model, rates, start, capacity=0.2))
    for (measure, name), column in zip(panels, axes.T, strict=True):
        plot.heat_map(analysis.sweep(measure, model, over, rates, start), name, ax=column[row])
        column[row].set_title(f"{model.name}: {name}")
        table = analysis.sweep(measure, model, shares, rates, start)
        table.plot(x="v", y=name, label=model.name, ylabel=name, ax=column[2])
figure.savefig("epidemics-sweeps.png", dpi=75)

figure, axes = grid(1, 4)
for model, ax in zip([models.si(), models.sis()], axes, strict=False):
    plot.phase_portrait(model, initial={"S": [990, 50], "I": [10, 950]}, ax=ax)
starts = {"S": [999, 700, 400], "I": [1, 20, 300], "R": [0, 280, 300]}
plot.phase_portrait(models.sir(), initial=starts, ax=axes[2])
plot.phase_portrait(models.sirs(), initial=starts, ax=axes[3])
figure.savefig("epidemics-portraits.png", dpi=70)

plot.phase_pairs(models.sirs(), initial=starts).savefig("epidemics-pairs.png", dpi=75)
plot.phase_3d(models.sirs(), initial=starts).savefig("epidemics-3d.png", dpi=75)
plot.ternary(models.sirs(), initial=starts).savefig("epidemics-ternary.png", dpi=75)
