"""Declare a model of your own, and fit it to dated counts.

Here an outbreak is slowed by measures on day 30. The counts are simulated, so that the estimates
can be held against the truth. Yours would come from fp.read_table("cases.csv").
"""

import numpy as np
import pandas as pd

import fitpop as fp

model = fp.Model(
    name="SEIR with measures",
    flows={
        "infection": "S -> E: beta * (1 if t < 30 else 1 - effect) * S * I / N",
        "onset": "E -> I: sigma * E",
        "recovery": "I -> R: gamma * I",
    },
    derived={"R0": "beta / gamma", "R_after": "beta * (1 - effect) / gamma"},
)
known = {"sigma": 1 / 3, "gamma": 1 / 5, "N": 100_000}
initial = {"S": 99_990, "E": 0, "I": 10, "R": 0}
truth = {"beta": 0.55, "effect": 0.75}

run = fp.simulate(model, params=known | truth, initial=initial, times=np.arange(81))
onsets = np.diff(run["I + R"])
table = pd.DataFrame(
    {
        "date": pd.date_range("2025-03-02", periods=len(onsets)),
        "new cases": np.random.default_rng(1).poisson(onsets),
    }
)

problem = fp.Problem(
    model,
    table,
    time="date",
    t0="2025-03-01",  # t counts days from here.
    observe=[fp.Observe("new cases", "incidence(onset)", fp.noise.Poisson(), window=1)],
    params={"beta": fp.Param(0.4, 0), "effect": fp.Param(0.5, 0, 1), **known},
    initial=initial,
    title="An outbreak slowed by measures",
)
fit = fp.fit(problem)
print(fit)
print(f"\nThe truth: {truth}")
print("Wrote", fp.report.write("measures.html", fit))
