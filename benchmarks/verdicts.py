"""How often each doubt is raised on simulated problems, with the right model and with wrong ones.

`python benchmarks/verdicts.py` gives the manual's table. To tune a check, pass another first seed.
"""

import collections
import dataclasses
import sys
import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

import fitpop as fp
from fitpop._core.parallel import run_tasks

FIRST_SEED = 20_000
RIGHT, WRONG = 40, 10  # For each model, and of the wrong ones for each fault.
MOST_FALSE, LEAST_NAMED = 0.03, 0.95
# A misfit is gross if the fitted curve misses this share of the variance of the true one.
GROSS = 0.5


class Case(NamedTuple):
    """`observed` maps each expression to its noise. `spreads` are the noise's true parameters."""

    model: fp.Model
    estimated: Mapping[str, float]
    fixed: Mapping[str, float]
    initial: Mapping[str, float | str]
    observed: Mapping[str, fp.noise.Noise | None]
    until: float
    spreads: Mapping[str, float] = {}
    sigma: float = 0.0


SIR = {"S": "N - 10", "I": 10, "R": 0}
CASES = "incidence(infection)"
POISSON, NEGATIVE_BINOMIAL = fp.noise.Poisson(), fp.noise.NegativeBinomial("k")
MODELS = {
    "SIR, prevalence": Case(
        fp.models.sir(), {"beta": 0.5, "gamma": 0.2}, {"N": 1e4}, SIR, {"I": None}, 60, sigma=80
    ),
    "SIR, reported cases": Case(
        fp.models.sir(), {"beta": 0.4, "rho": 0.3}, {"gamma": 0.2, "N": 1e5}, SIR,
        {f"rho * {CASES}": NEGATIVE_BINOMIAL}, 80, {"k": 10},
    ),
    "SEIR": Case(
        fp.models.seir(), {"beta": 0.6, "gamma": 0.25}, {"sigma": 0.3, "N": 2000}, SIR | {"E": 0},
        {CASES: POISSON}, 80,
    ),
    "SIS": Case(
        fp.models.sis(), {"beta": 0.5, "gamma": 0.2}, {"N": 1000}, {"S": "N - 10", "I": 10},
        {"I": fp.noise.Normal("s")}, 40, {"s": 25},
    ),
    "SIRS": Case(
        fp.models.sirs(), {"beta": 0.6, "gamma": 0.2, "omega": 0.02}, {"N": 5000}, SIR,
        {"I": NEGATIVE_BINOMIAL}, 120, {"k": 20},
    ),
    "Lotka-Volterra": Case(
        fp.models.lotka_volterra(), {"alpha": 0.55, "beta": 0.028, "gamma": 0.8, "delta": 0.024},
        {}, {"prey": 30, "predator": 4},
        {"prey": fp.noise.LogNormal("s"), "predator": fp.noise.LogNormal("s")}, 20, {"s": 0.15},
    ),
    "logistic growth": Case(
        fp.Model(equations={"X": "r * X * (1 - X / K)"}), {"r": 0.5, "K": 600, "X0": 10}, {},
        {"X": "X0"}, {"X": fp.noise.LogNormal("s")}, 20, {"s": 0.1},
    ),
    "decay": Case(
        fp.models.death(), {"d": 0.3, "X0": 200}, {}, {"X": "X0"}, {"X": POISSON}, 20
    ),
    "a dose, absorbed and cleared": Case(
        fp.Model(flows={"in": "G -> B: a * G", "out": "B ->: c * B"}), {"a": 0.8, "c": 0.15}, {},
        {"G": 100, "B": 0}, {"G": None, "B": None}, 15, sigma=2,
    ),
    "SIR, with a lockdown": Case(
        fp.Model(flows={
            "infection": "S -> I: (before if t < day else after) * S * I / N",
            "recovery": "I -> R: 0.2 * I",
        }),
        {"before": 0.45, "after": 0.12, "day": 21}, {"N": 1e6}, SIR, {CASES: NEGATIVE_BINOMIAL},
        60, {"k": 20},
    ),
}  # fmt: skip

# Each fault turns the model's curve, at shares u of the period, into one that it cannot follow.
FAULTS = {
    "a second wave": lambda m, u, at: (
        m + 1.5 * m.max() * np.exp(-(((u - 0.7 - at / 5) / 0.1) ** 2))
    ),
    "seasons": lambda m, u, at: m * np.exp(np.sin(2 * np.pi * (3 * u + at))),
    "reporting falls": lambda m, u, at: m * np.where(abs(u - 0.3 - at / 3) < 0.15, 0.1, 1),
}

MISFIT = "does not describe the data"
# The words by which each kind of doubt is known.
DOUBTS = {
    MISFIT: MISFIT,
    "not converged": "Not converged",
    "worse than a constant": "a constant",
    "on a bound": "bound, ",
    "confounded": "confounded",
    "not determined": "Fix it at a known value",
    "Poisson noise will do": "Poisson noise will do",
    "residuals run in stretches": "stretches above",
    "residuals grow with the curve": "grow with the curve",
    "more scatter than the noise allows": "scatter more than",
    "the series differ in scatter": "differ in scatter",
}


def simulated(case: Case, fault: str, rng: np.random.Generator) -> tuple[fp.Problem, list]:
    """A problem of 20 to 60 times with starts up to a quarter off, and its true curves."""
    count = int(rng.integers(20, 61))
    times = np.linspace(0, case.until, count + 1)[1:]
    truth = {name: value * rng.uniform(0.9, 1.1) for name, value in case.estimated.items()}
    truth |= case.spreads
    starts = {name: fp.Param(value * rng.uniform(0.8, 1.25), 0) for name, value in truth.items()}
    observe = [
        fp.Observe(f"y{at}", text, noise, window=times[0] if CASES in text else None)
        for at, (text, noise) in enumerate(case.observed.items())
    ]
    table = pd.DataFrame({"t": times} | {one.data: 1.0 for one in observe})
    settings = {"observe": observe, "params": starts | case.fixed, "initial": case.initial}
    problem = fp.Problem(case.model, table, time="t", t0=0, **settings)
    curves = list(problem.predict(truth)["predicted"].to_numpy().reshape(-1, count))
    if fault:
        shift = rng.random()
        curves = [FAULTS[fault](curve, times / case.until, shift) for curve in curves]
    for one, curve in zip(observe, curves, strict=True):
        spreads = list(case.spreads.values()) if one.noise else [case.sigma]
        table[one.data] = (one.noise or fp.noise.Normal(1)).draw(rng, curve, *spreads)
    return dataclasses.replace(problem, data=table), curves


def outcome(task: tuple[str, str, int]) -> tuple[list[str], float]:
    """The doubts raised, and the largest share of a true curve's variance that the fit misses."""
    name, fault, seed = task
    problem, curves = simulated(MODELS[name], fault, np.random.default_rng(seed))
    with warnings.catch_warnings(action="ignore", category=fp.FitpopWarning):
        fit = fp.fit(problem)
    said = " ".join(fit.warnings + fit.misfits)
    fitted = problem.predict(fit.params)["predicted"].to_numpy().reshape(len(curves), -1)
    missed = (np.mean((fitted - curves) ** 2, axis=1) / np.var(curves, axis=1)).max()
    return [doubt for doubt, words in DOUBTS.items() if words in said], float(missed)


def row(label: str, count: int, total: int, target: str = "", met: bool = True) -> None:
    share = f"{count / total:.1%}" if total else "-"
    print(f"| {label} | {count} of {total} | {share} | {target}{'' if met else ', **missed**'} |")


def main(first_seed: int) -> None:
    faults = [""] * RIGHT + [fault for fault in FAULTS for _ in range(WRONG)]
    pairs = [(name, fault) for name in MODELS for fault in faults]
    tasks = [(*pair, seed) for seed, pair in enumerate(pairs, first_seed)]
    results = list(zip(tasks, run_tasks(outcome, tasks, label="Verdicts"), strict=True))
    right = [doubts for (_, fault, _), (doubts, _) in results if not fault]
    raised = collections.Counter(doubt for doubts in right for doubt in doubts)
    print("| with the right model | fits | share | target |\n| --- | --- | --- | --- |")
    for doubt in DOUBTS:
        met = raised[doubt] < MOST_FALSE * len(right)
        row(doubt, raised[doubt], len(right), f"under {MOST_FALSE:.0%}", met)
    row("any of these", sum(map(bool, right)), len(right))
    print("\n| with a wrong model | fits | share | target |\n| --- | --- | --- | --- |")
    wrong = [found for (_, fault, _), found in results if fault]
    gross = [doubts for doubts, missed in wrong if missed >= GROSS]
    milder = [doubts for doubts, missed in wrong if missed < GROSS]
    named, target = sum(MISFIT in doubts for doubts in gross), f"over {LEAST_NAMED:.0%}"
    row(f"gross: {MISFIT}", named, len(gross), target, named > LEAST_NAMED * len(gross))
    row("gross: any doubt", sum(map(bool, gross)), len(gross))
    row(f"milder: {MISFIT}", sum(MISFIT in doubts for doubts in milder), len(milder))
    row("milder: any doubt", sum(map(bool, milder)), len(milder))
    print("\nFalse doubts, and gross misfits that were not named:")
    for (name, fault, seed), (doubts, missed) in results:
        if (missed >= GROSS and MISFIT not in doubts) if fault else doubts:
            print(f"- {name}, {fault or 'no fault'}, seed {seed}: misses {missed:.0%}; {doubts}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else FIRST_SEED)
