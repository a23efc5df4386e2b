"""An SIR filter in pypomp, which `particle_filter.py` runs in a process of its own.

It reads the case as JSON, and prints the best CPU time of one filter and the log-likelihoods.
"""

import json
import sys
import time

import jax
import jax.numpy as jnp
import pandas as pd
import pypomp
from jax.scipy.stats import nbinom
from pypomp.random.binom import fast_binomial
from pypomp.random.gamma import fast_gamma

case = json.load(sys.stdin)


def rinit(theta_, key, covars, t0):
    return {"S": float(case["S"]), "I": float(case["I"]), "H": 0.0}


@pypomp.vectorized
def rproc(X_, theta_, key, covars, t, dt):
    susceptible, infected, keys, length = X_["S"], X_["I"], jax.random.split(key, 3), dt
    if variance := case["sigma"] ** 2:
        length = variance * fast_gamma(keys[2], jnp.full(infected.shape, dt / variance))
    chance = -jnp.expm1(-theta_["beta"] * infected / case["N"] * length)
    ill = fast_binomial(keys[0], susceptible, chance)
    well = fast_binomial(
        keys[1], infected, jnp.full(infected.shape, -jnp.expm1(-theta_["gamma"] * dt))
    )
    counted = ill if case["flow"] == "infection" else well
    return {"S": susceptible - ill, "I": infected + ill - well, "H": X_["H"] + counted}


def dmeas(Y_, X_, theta_, covars, t):
    return nbinom.logpmf(Y_["cases"], case["k"], case["k"] / (case["k"] + case["rho"] * X_["H"]))


times = [case["window"] * (row + 1.0) for row in range(len(case["counts"]))]
model = pypomp.Pomp(
    ys=pd.DataFrame({"cases": case["counts"]}, index=times, dtype=float),
    theta=pypomp.PompParameters({name: float(case[name]) for name in ("beta", "gamma")}),
    statenames=["S", "I", "H"],
    t0=0.0,
    rinit=rinit,
    rproc=rproc,
    dmeas=dmeas,
    nstep=7,
    accumvars=["H"],
)
seconds, values = [], []
for seed in range(case["replicates"] + 1):
    began = time.process_time()
    model.pfilter(case["particles"], key=jax.random.key(seed))
    values.append(float(model.results_history[-1].logLiks.values.ravel()[0]))
    seconds.append(time.process_time() - began)
print(json.dumps({"seconds": min(seconds), "values": values[1:], "version": pypomp.__version__}))
