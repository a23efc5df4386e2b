"""The particle filter on one core, against the same filter in NumPy and in pypomp.

It needs the Consett and Niamey tables in FITPOP_REFERENCE_DATA. For pypomp, install it here or
set PYPOMP_PYTHON to an interpreter that has it.
"""

import dataclasses
import importlib.util
import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import Result, one_core, show, weekly_table
from scipy import special

import fitpop as fp

PARTICLES, REPLICATES, STEPS = 5000, 5, 7


def cases(table: Path) -> dict[str, dict]:
    consett = pd.read_csv(table.parent / "stochastic" / "consett_1948.csv")["cases"][:42]
    niamey = pd.read_csv(table)[["cases_1", "cases_2", "cases_3"]].sum(axis=1)
    keys = "beta", "gamma", "N", "S", "I", "rho", "k", "sigma", "flow", "window", "counts"
    values = {
        "Consett": (3.63, 2, 38_000, 23_279, 1, 0.0557, 10, 0, "recovery", 1, consett.tolist()),
        "Niamey": (0.13, 1 / 14, 13_300, 13_288, 12, 1, 20, 1.1, "infection", 7, niamey.tolist()),
    }
    return {name: dict(zip(keys, own, strict=True)) for name, own in values.items()}


def problem_of(case: dict) -> fp.Problem:
    window, noise = case["window"], fp.noise.NegativeBinomial("k")
    return fp.Problem(
        dataclasses.replace(fp.models.sir(), white_noise={"infection": "sigma"}),
        pd.DataFrame({"t": window * np.arange(1, len(case["counts"]) + 1), "y": case["counts"]}),
        time="t",
        observe=fp.Observe("y", f"rho * incidence({case['flow']})", noise, window),
        params={name: case[name] for name in ("beta", "gamma", "N", "rho", "k", "sigma")},
        initial={"S": case["S"], "I": case["I"], "R": 0},
        t0=0,
        solver=fp.EulerMultinomial(window / STEPS),
    )


def by_numpy(case: dict, seed: int) -> float:
    rng, h, k, total = np.random.default_rng(seed), case["window"] / STEPS, case["k"], 0.0
    susceptible, infected = np.full(PARTICLES, case["S"]), np.full(PARTICLES, case["I"])
    variance = case["sigma"] ** 2
    for y in case["counts"]:
        counted = 0
        for _ in range(STEPS):
            length = rng.gamma(h / variance, variance, PARTICLES) if variance else h
            ill = rng.binomial(
                susceptible, -np.expm1(-case["beta"] / case["N"] * length * infected)
            )
            well = rng.binomial(infected, -np.expm1(-case["gamma"] * h))
            susceptible, infected = susceptible - ill, infected + ill - well
            counted = counted + (ill if case["flow"] == "infection" else well)
        mean = case["rho"] * counted
        logs = special.xlogy(y, mean / k) - (k + y) * np.log1p(mean / k)
        running = np.exp(logs - logs.max()).cumsum()
        total += logs.max() + np.log(running[-1] / PARTICLES)
        total += special.gammaln(k + y) - special.gammaln(k) - special.gammaln(y + 1)
        lots = (rng.random() + np.arange(PARTICLES)) * running[-1] / PARTICLES
        parents = np.searchsorted(running, lots)
        susceptible, infected = susceptible[parents], infected[parents]
    return total


def by_pypomp(case: dict) -> dict | None:
    here = sys.executable if importlib.util.find_spec("pypomp") else None
    if not (python := os.environ.get("PYPOMP_PYTHON", here)):
        print("pypomp is not installed, so it is left out.", file=sys.stderr)
        return None
    given = json.dumps(case | {"particles": PARTICLES, "replicates": REPLICATES})
    command = [python, Path(__file__).with_name("pypomp_peer.py")]
    done = subprocess.run(command, input=given, text=True, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def timed(work, *arguments) -> tuple[float, float]:
    began = time.process_time()
    value = work(*arguments)
    return time.process_time() - began, value


def compared(name: str, case: dict) -> list[Result]:
    problem = problem_of(case)

    def by_fitpop(seed: int) -> float:
        return fp.particle_filter(
            problem, particles=PARTICLES, replicates=1, seed=seed
        ).log_likelihood

    by_fitpop(0)
    turns = [(timed(by_fitpop, seed), timed(by_numpy, case, seed)) for seed in range(REPLICATES)]
    (ours, our_values), (theirs, their_values) = np.transpose(turns, (1, 2, 0))
    peers = [("NumPy", theirs.min(), their_values, 3)]
    if found := by_pypomp(case):
        peers.append(
            (
                f"pypomp {found['version']}, vectorised, float32",
                found["seconds"],
                found["values"],
                1.5,
            )
        )
    each = 1e9 / (PARTICLES * STEPS * len(case["counts"]))

    def level(values) -> str:
        return f"{np.mean(values):.1f} ± {np.std(values, ddof=1) / len(values) ** 0.5:.1f}"

    return [
        Result(
            f"particle filter, {name}, for a particle and step", peer, each * ours.min(),
            each * seconds, target, f"{level(our_values)} and {level(values)}", "ns",
        )
        for peer, seconds, values, target in peers
    ]  # fmt: skip


def run() -> list[Result]:
    if (table := weekly_table()) is None:
        print("FITPOP_REFERENCE_DATA is not set, so the filter is left out.", file=sys.stderr)
        return []
    with one_core(), warnings.catch_warnings(action="ignore", category=fp.FitpopWarning):
        return [result for name, case in cases(table).items() for result in compared(name, case)]


if __name__ == "__main__":
    show(run())
