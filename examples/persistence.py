"""Whether prey or predators die out first, and how long an infection with waning immunity lasts."""

import matplotlib.pyplot as plt
import numpy as np

import fitpop as fp
from fitpop.analysis import extinction

model = fp.models.lotka_volterra_stochastic()
figure, (plane, by_ratio, by_start) = plt.subplots(1, 3, figsize=(11, 3.5), layout="constrained")

rates, solver = {"alpha": 1, "beta": 1}, fp.Gillespie(stop_at=["prey", "predator"])
run = fp.simulate(
    model, rates, {"prey": 300, "predator": 50}, np.linspace(0, 50, 2001), solver, seed=1
)
fp.plot.phase_paths(run, ax=plane)

ratios = [0.3, 0.5, 0.72, 1, 1.5]
found = [extinction(model, rates | {"beta": x}, until=500, replicates=150, seed=2) for x in ratios]
print(found[3], end="\n\n")
predators = [runs.table.set_index("first").loc["predator"] for runs in found]
by_ratio.errorbar(
    ratios, *np.transpose([row[["share", "share_stderr"]] for row in predators]), fmt="o-"
)
by_ratio.set(xlabel="β / α", ylabel="predators die out first", ylim=(0, 1))

sizes = [25, 50, 100, 200, 400, 800]
starts = [{"prey": size, "predator": 50} for size in sizes]
found = [extinction(model, rates, start, until=500, replicates=150, seed=3) for start in starts]
by_start.errorbar(sizes, [runs.mean for runs in found], [runs.stderr for runs in found], fmt="o-")
by_start.set(xlabel="initial prey, with 50 predators", ylabel="mean time to an extinction")
by_start.set_xscale("log", base=2)
by_start.set_xticks(sizes, sizes)
figure.savefig("predators_die_out.png", dpi=90)

# The faster immunity is lost and the larger the population, the longer an infection persists.
sirs, waning = fp.models.sirs(), [0.01, 0.02, 0.05, 0.1, 0.15, 0.2]
figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
for size in (53, 103, 153):
    start = {"S": size - 10, "I": 3, "R": 7}
    settings = [{"beta": 2, "gamma": 1, "omega": omega, "N": size} for omega in waning]
    found = [
        extinction(sirs, rates, start, until=1e5, replicates=400, seed=4) for rates in settings
    ]
    means, errors = [runs.mean for runs in found], [runs.stderr for runs in found]
    print(f"N = {size}: mean times to elimination {np.round(means, 1)}")
    ax.errorbar(waning, means, errors, fmt="o-", label=f"N = {size}")
ax.set(xlabel="rate of loss of immunity, ω", ylabel="mean time to elimination", ylim=(0, None))
ax.legend(frameon=False)
figure.savefig("elimination.png", dpi=90)
