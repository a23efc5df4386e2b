"""Niamey's counts with chance in the epidemic itself: whole individuals, and white noise.

python niamey_by_chance.py              a quick look at the bundled figures for every two weeks
python niamey_by_chance.py Niamey.csv   the fit to your copy of the weekly table, in about a minute
"""

import dataclasses
import sys

import fitpop as fp

if sys.argv[1:]:
    plain = fp.load_study("niamey-incidence", data=sys.argv[1])
else:
    study = fp.load_study("niamey")
    noise = fp.noise.NegativeBinomial("k")
    plain = fp.Problem(
        fp.models.sir(),
        study.data,
        time=study.time,
        t0=-14,
        observe=fp.Observe(study.observe[0].data, "incidence(infection)", noise, 14, label="cases"),
        params={
            "beta": fp.Param(0.13, 0, 1),
            "gamma": 1 / 14,
            "N": fp.Param(15_000, 0, 769_454),
            "I0": fp.Param(10, 0, 1000),
            "k": fp.Param(5, 0),
        },
        initial={"S": "N - I0", "I": "I0", "R": 0},
    )

by_chance = plain.replace(
    model=dataclasses.replace(plain.model, white_noise={"infection": "sigma"}),
    params={"sigma": fp.Param(0.5, 0, 5), "k": fp.Param(5, 0, 1000)},
    solver=fp.EulerMultinomial(1),
)
print(fp.fit(plain), end="\n\n")

if sys.argv[1:]:
    fit = fp.fit(by_chance)
    particles = 50_000
else:
    fit = fp.fit(by_chance.replace(solver=fp.LinearNoise()))
    particles = 1000
print(fit, end="\n\n")
print(fp.particle_filter(by_chance, fit.params, particles=particles, seed=1))
