"""Lotka-Volterra for the hare and lynx pelts: two series, eight parameters, and priors."""

import math

from scipy import stats

import fitpop as fp

# A lower bound of zero cuts the normal priors off there.
rate = stats.norm(1, 0.5)
meeting = stats.norm(0.05, 0.05)
size = stats.lognorm(1, scale=10)
scatter = stats.lognorm(1, scale=math.exp(-1))

problem = fp.Problem(
    fp.models.lotka_volterra(),
    fp.datasets.load("hare_lynx"),
    time="year",
    observe=[
        fp.Observe("hare", "prey", fp.noise.LogNormal("sigma_hare")),
        fp.Observe("lynx", "predator", fp.noise.LogNormal("sigma_lynx")),
    ],
    params={
        "alpha": fp.Param(0.5, 0, prior=rate),
        "beta": fp.Param(0.025, 0, prior=meeting),
        "gamma": fp.Param(0.8, 0, prior=rate),
        "delta": fp.Param(0.025, 0, prior=meeting),
        "hare0": fp.Param(30, 0, prior=size),
        "lynx0": fp.Param(4, 0, prior=size),
        "sigma_hare": fp.Param(0.3, 0, prior=scatter),
        "sigma_lynx": fp.Param(0.3, 0, prior=scatter),
    },
    initial={"prey": "hare0", "predator": "lynx0"},
    derived={"period": "2 * pi / sqrt(alpha * gamma)"},  # Of small cycles, in years.
    title="Hare and lynx",
)

posterior = fp.sample(fp.fit(problem), seed=1, ensembles=2)
print(posterior)

fp.plot.corner(posterior, ["alpha", "beta", "gamma", "delta"]).savefig("hare_lynx_corner.png")
