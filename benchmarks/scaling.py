"""How the cost grows with the job. The peer is fitpop on a smaller job, times the job's growth."""

import concurrent.futures
import multiprocessing
import os
import tempfile
import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
from common import LINEAR, Result, one_core, race, show

import fitpop as fp

SIR = fp.models.sir()
PARAMS, INITIAL = {"beta": 0.5, "gamma": 0.2, "N": 1000}, {"S": 990, "I": 10, "R": 0}


def aged(groups):
    """An SIR by age, in which every group meets every other and has its own β and γ."""
    ages = range(groups)
    flows, truth, initial = {}, {}, {}
    for a in ages:
        contacts = " + ".join(f"{0.5 ** abs(a - b)} * I{b}" for b in ages)
        flows[f"infection{a}"] = f"S{a} -> I{a}: beta{a} * S{a} * ({contacts}) / 10000"
        flows[f"recovery{a}"] = f"I{a} -> R{a}: gamma{a} * I{a}"
        truth |= {f"beta{a}": 0.3 - 0.01 * a, f"gamma{a}": 0.15 + 0.01 * a}
        initial |= {f"S{a}": 9990, f"I{a}": 10, f"R{a}": 0}
    return fp.Model(flows=flows), truth, initial


def first_and_warm_fit(groups):
    """Seconds to simulate noisy data and fit them with an empty cache, then to fit them again."""
    model, truth, initial = aged(groups)
    days, solver = np.arange(0.0, 100, 2), fp.Mickens(0.1)
    start = time.perf_counter()
    frame = fp.simulate(model, truth, initial, days, solver).to_frame()
    frame += np.random.default_rng(1).normal(0, 20, frame.shape) * (frame.columns != "t")
    problem = fp.Problem(
        model,
        frame,
        time="t",
        observe=[fp.Observe(f"I{a}", f"I{a}") for a in range(groups)],
        params={name: fp.Param(0.25 if "beta" in name else 0.2, 0, 1) for name in truth},
        initial=initial,
        solver=solver,
    )
    fit = quiet_fit(problem)
    first = time.perf_counter() - start
    assert all(
        abs(fit.params[name] - value) < 4 * fit.stderr[name] for name, value in truth.items()
    )
    return first, min(quiet_fit(problem).seconds for _ in range(5))


def quiet_fit(problem):
    with warnings.catch_warnings(action="ignore", category=fp.FitpopWarning):
        return fp.fit(problem)


def use_cache(folder):
    os.environ["FITPOP_CACHE_DIR"] = folder


def with_empty_cache(groups):
    context = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as cache,
        concurrent.futures.ProcessPoolExecutor(1, context, use_cache, (cache,)) as process,
    ):
        return process.submit(first_and_warm_fit, groups).result()


def by_steps(step):
    return lambda: fp.simulate(SIR, PARAMS, INITIAL, [0, 100], fp.Mickens(step))["R"][-1]


def by_rows(rows):
    days = np.linspace(0, 60, rows)
    ill = fp.simulate(SIR, PARAMS, INITIAL, days)["I"] + np.random.default_rng(1).normal(0, 5, rows)
    table = pd.DataFrame({"day": days, "ill": ill})
    params = PARAMS | {"beta": fp.Param(0.7, 0, 1), "gamma": fp.Param(0.3, 0, 1)}
    settings = {"time": "day", "observe": fp.Observe("ill", "I"), "initial": INITIAL}
    return lambda: quiet_fit(fp.Problem(SIR, table, params=params, **settings)).params["beta"]


def by_replicates(count):
    settings = {"solver": fp.Gillespie(), "replicates": count, "seed": 1}
    return lambda: fp.simulate(SIR, PARAMS, INITIAL, [0, 100], **settings)["R"][:, -1].mean()


def peak_kilobytes(work):
    tracemalloc.start()
    work()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak / 1e3


def run():
    (small_first, small_warm), (first, warm) = with_empty_cache(1), with_empty_cache(10)
    truth = "the truth within 4 standard errors"
    results = [
        Result(
            "SIR by age, 30 states and 20 parameters: first fit, compiling included",
            "10 × that of 3 states and 2 parameters",
            *(first, 10 * small_first, LINEAR, truth),
        ),
        # Each of ten times the states has ten times the sensitivities.
        Result("the same, warm", "100 × that", warm, 100 * small_warm, LINEAR, truth),
    ]
    jobs = {
        "a million Mickens steps": (by_steps(1e-4), by_steps(1e-3)),
        "a fit to 100,000 rows": (by_rows(100_000), by_rows(10_000)),
        "10,000 exact runs": (by_replicates(10_000), by_replicates(1_000)),
    }
    with one_core():
        for work, (large, small) in jobs.items():
            np.testing.assert_allclose(large(), small(), rtol=0.01)
            ours, tenth = race(large, small)
            results.append(Result(work, "10 × a tenth of it", ours, 10 * tenth, LINEAR, "to 1%"))
    fine, coarse = by_steps(1e-4), by_steps(1e-1)
    np.testing.assert_allclose(fine(), coarse(), rtol=0.01)
    memory = peak_kilobytes(fine), peak_kilobytes(coarse)
    work = "memory of a million Mickens steps"
    return [*results, Result(work, "that of a thousand", *memory, LINEAR, "to 1%", "kB")]


if __name__ == "__main__":
    show(run())
