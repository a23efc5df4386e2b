"""Euler-multinomial steps, and each of their samplers against its exact law."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from stochastic.chance import ARRIVALS, DIMERS, assert_follows, assert_near

import fitpop as fp
from fitpop.solvers._stochastic import replicates as _replicates

NOISY = dataclasses.replace(ARRIVALS, white_noise={"arrival": "s", "death": "z"})
EXITS = fp.Model(flows={"a": "X -> A: a * X", "on": "A -> B: A", "b": "X -> B: b * X",
                        "c": "X -> C: c * X"})  # fmt: skip


def one_step(start=0, h=1, count=200_000, **params):
    params = {"a": 0, "d": 0, "s": 0, "z": 0} | params
    solver = fp.EulerMultinomial(h)
    return fp.simulate(NOISY, params, {"X": start}, [0, h], solver, replicates=count, seed=1)["X"][
        :, 1
    ]


@pytest.mark.parametrize(
    ("n", "p"),
    [(1, 0.5), (1, 0.001), (2, 0.999), (7, 0.3), (89, 0.5), (90, 0.5), (91, 0.5001), (300, 0.8),
     (1000, 0.0449), (1000, 0.0451), (10**6, 1e-9 * 999), (10**6, 0.99999), (10**9, 0.3),
     (10**15, 1e-14), (10**15, 1e-13), (10**15, 0.4)],
)  # fmt: skip
def test_losses_are_binomial(n, p):
    law = stats.binom(n, p) if n * p < 1e12 else stats.norm(n * p, np.sqrt(n * p * (1 - p)))
    assert_follows(n - one_step(n, d=-np.log1p(-p)), law)


def test_a_certain_or_an_impossible_loss_is_so():
    assert not one_step(10**9, d=1e6, count=100).any()
    assert (one_step(10**9, count=100) == 10**9).all()


@pytest.mark.parametrize("mean", [0.001, 0.7, 12, 44.9, 45, 46.5, 500, 1e9, 1e14])
def test_arrivals_are_poisson(mean):
    assert_follows(one_step(a=mean), stats.poisson(mean) if mean < 1e10 else stats.norm(mean, 1e7))


@pytest.mark.parametrize("shape", [0.002, 0.1, 0.83, 1, 1.01, 3, 80, 1e6, 1e14])
def test_white_noise_is_gamma(shape):
    """A Poisson count with a gamma mean is negative binomial."""
    h, rate = 0.5, 2e9
    law = stats.nbinom(shape, shape / (shape + rate * h))
    assert_follows(one_step(h=h, a=rate, s=np.sqrt(h / shape)), law)


def test_white_noise_acts_on_the_hazard():
    """The chance of staying is the gamma's Laplace transform."""
    left = one_step(50, h=0.5, d=2, z=0.8)
    assert_near(left, 50 * (1 + 2 * 0.64) ** (-0.5 / 0.64))


def test_losses_are_shared_in_proportion_to_the_hazards():
    params, start = {"a": 0.2, "b": 0.5, "c": 0.1}, {"X": 40, "A": 0, "B": 0, "C": 0}
    run = fp.simulate(
        EXITS, params, start, [0, 1], fp.EulerMultinomial(1), replicates=50_000, seed=2
    )
    chances = -np.expm1(-0.8) * np.array([0.2, 0.5, 0.1]) / 0.8
    for state, chance in zip("ABC", chances, strict=True):
        assert_follows(run[state][:, 1], stats.binom(40, chance))
    assert_near(run["A"][:, 1] * run["B"][:, 1], 40 * 39 * chances[0] * chances[1])


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 10**12), st.tuples(*[st.floats(0, 1e4)] * 3), st.sampled_from([0.1, 1, 2]))
def test_counts_stay_whole_and_keep_their_total(n, rates, step):
    setting = dict(zip("abc", rates, strict=True)), {"X": n, "A": 3, "B": 0, "C": 0}, [0, 2, 4]
    run = fp.simulate(EXITS, *setting, fp.EulerMultinomial(step), replicates=20, seed=3)
    counts = np.array([run[state] for state in run.states])
    assert (counts >= 0).all() and not (counts % 1).any()  # noqa: PT018
    assert (counts.sum(axis=0) == n + 3).all()


def test_a_run_depends_on_the_seed_and_its_number_alone(monkeypatch):
    def runs(count):
        params = {"a": fp.Steps([90, 900], at=[2.5]), "d": 0.4, "s": 0.7, "z": 0.1}
        solver = fp.EulerMultinomial(0.25)
        return fp.simulate(NOISY, params, {"X": 9}, [0, 1, 5], solver, replicates=count, seed=4)[
            "X"
        ]

    many = runs(100)
    monkeypatch.setenv("FITPOP_CORES", "3")
    monkeypatch.setattr(_replicates, "_TERMS_PER_TURN", 1000)
    np.testing.assert_array_equal(runs(37), many[:37])


def test_extinction_times_have_their_exact_law():
    ends = fp.analysis.extinction(
        NOISY, {"a": 0, "d": 1, "s": 0, "z": 0}, {"X": 1}, of="X", until=100, replicates=5000,
        solver=fp.EulerMultinomial(0.25), seed=5,
    )  # fmt: skip
    assert_follows(ends.times * 4, stats.geom(-np.expm1(-0.25)))


@pytest.mark.parametrize(
    ("model", "params", "start", "message"),
    [
        (DIMERS, {"k": 1, "r": 1}, {"P": 9, "P2": 0}, "flow 'join' takes more than one.*Gillespie"),
        (NOISY, {"a": -1, "d": 0, "s": 0, "z": 0}, {"X": 1}, "flow 'arrival'.* is -1"),
        (NOISY, {"a": 9e14, "d": 0, "s": 0, "z": 0}, {"X": 1}, "Growth has run away"),
        (fp.Model(flows={"cull": "X ->: c"}), {"c": 50}, {"X": 2}, "goes on when X is empty"),
    ],
)
def test_what_cannot_be_drawn_is_refused(model, params, start, message):
    with pytest.raises(fp.FitpopError, match=message):
        fp.simulate(model, params, start, [0, 5], fp.EulerMultinomial(1), seed=1)
