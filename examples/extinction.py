"""How long a dying population lasts, with and without births, and what the step does to that."""

import matplotlib.pyplot as plt
import numpy as np

import fitpop as fp
from fitpop.analysis import extinction, extinction_distribution, leap_study

DEATH, BIRTH_DEATH = fp.models.death(), fp.models.birth_death()
CASES = [(DEATH, {"d": 1}), (BIRTH_DEATH, {"b": 4, "d": 5})]
TIMES = np.linspace(0, 13, 131)

# Runs from 25 and from 250, under the density that the master equation gives.
figure, grid = plt.subplots(2, 2, figsize=(9, 5.5), sharex=True, layout="constrained")
for row, (model, params) in zip(grid, CASES, strict=True):
    for ax, size in zip(row, (25, 250), strict=True):
        runs = extinction(model, params, {"X": size}, until=50, replicates=5000, seed=size)
        exact = extinction_distribution(model, params, {"X": size}, TIMES)
        print(
            f"{model.name} from {size}: {runs.mean:.2f} ± {runs.stderr:.2f}, exact {exact.mean:.6f}"
        )
        fp.plot.extinction_times(runs, exact, ax=ax)
        ax.set(title=f"{model.name} from {size}", xlim=(0, TIMES[-1]))
figure.savefig("extinction_times.png", dpi=90)

figure, (by_step, by_rate, by_size) = plt.subplots(1, 3, figsize=(10, 3.2), layout="constrained")
for model, params in CASES:
    steps = [0.1, 0.05, 0.02, 0.01]
    study = leap_study(model, params, {"X": 25}, steps=steps, until=50, replicates=5000, seed=1)
    print(study, end="\n\n")
    fp.plot.leap_study(study, ax=by_step)

    # Each model's death rate is raised, so that both shrink at the same net rate.
    net = np.geomspace(0.25, 4, 9)
    rates = [params | {"d": params.get("b", 0) + rate} for rate in net]
    means = [extinction_distribution(model, rate, {"X": 25}, [0]).mean for rate in rates]
    by_rate.semilogx(net, means, "o-", base=2)

    sizes = [1, 3, 10, 25, 100, 250, 1000]
    means = [extinction_distribution(model, params, {"X": size}, [0]).mean for size in sizes]
    by_size.semilogx(sizes, means, "o-")
by_step.set(ylabel="mean time to extinction", title="")
by_rate.set(xlabel="death rate − birth rate")
by_size.set(xlabel="initial size")
figure.savefig("extinction_trends.png", dpi=90)
