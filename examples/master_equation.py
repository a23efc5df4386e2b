"""The whole distribution of a birth-death process, against its closed forms and against runs."""

import matplotlib.pyplot as plt
import numpy as np

import fitpop as fp

model, b, d, size = fp.models.birth_death(), 4, 5, 25
times = np.linspace(0, 4, 161)
setting = model, {"b": b, "d": d}, {"X": size}, times

g = np.exp((b - d) * times)
mean, variance = size * g, size * g * (g - 1) * (b + d) / (b - d)

exact = fp.analysis.master_equation(*setting)
stepped = fp.analysis.master_equation(*setting, limits={"X": 110}, step=0.001)
print(exact, end="\n\n")
for name, found in {"exact exponential": exact, "transition matrix": stepped}.items():
    print(
        f"{name}: the mean is off by at most {abs(found.mean('X') - mean).max():.1e}, "
        f"the variance by {abs(found.variance('X') - variance).max():.1e}; "
        f"lost {found.lost[-1]:.1e}"
    )

runs = fp.simulate(*setting, fp.Gillespie(), replicates=1000, seed=1)
figure, grid = plt.subplots(2, 2, figsize=(9.5, 6), layout="constrained")
fp.plot.paths(runs, count=8, ax=grid[0, 0])
fp.plot.bands(runs, ax=grid[0, 1])
fp.plot.distribution(exact, ax=grid[1, 0])
moments = grid[1, 1]
moments.plot(times[::8], exact.mean("X")[::8], "o", label="mean")
moments.plot(times[::8], exact.variance("X")[::8], "s", label="variance")
moments.plot(times, mean, "k", linewidth=1, label="closed forms")
moments.plot(times, variance, "k", linewidth=1)
moments.set(xlabel="time", title="moments of the master equation")
moments.legend(frameon=False)
figure.savefig("master_equation.png", dpi=80)
