"""Many starts within bounds that span decades."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import fitpop as fp
from fitpop.fitting._starts import scatter

pytestmark = pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning")

TURNOVER = fp.Model(flows={"made": " -> X: a + dose", "lost": "X -> : d * X"})
TIMES = np.arange(1.0, 9)


def problem_of(a, d):
    table = pd.DataFrame({"time": TIMES, "y": 4 * (1 - np.exp(-0.5 * TIMES))})
    return fp.Problem(
        TURNOVER, table, time="time", t0=0, observe=fp.Observe("y", "X", fp.noise.Normal(0.1)),
        params={"a": a, "d": d, "dose": 0}, initial={"X": 0},
    )  # fmt: skip


def test_far_starts_find_the_optimum_and_few_are_searched_to_the_end():
    problem = problem_of(fp.Param(1e4, 1e-5, 1e5), fp.Param(1e4, 1e-5, 1e5))
    fit = fp.fit(problem, starts=20)
    assert fit.converged
    assert fit.params == pytest.approx({"a": 2, "d": 0.5}, rel=1e-5)
    assert sum(one.status == "stopped early" for one in fit.starts[:20]) >= 14
    with ThreadPoolExecutor(2) as executor:
        assert fp.fit(problem, starts=20, executor=executor).starts == fit.starts
    listed = fp.fit(problem, starts=[one.start for one in fit.starts[:7]])
    assert "stopped early" not in [one.status for one in listed.starts]


def test_each_search_keeps_to_its_budget():
    fit = fp.fit(problem_of(*[fp.Param(1e4, 1e-5, 1e5)] * 2), starts=8, max_evaluations=6)
    assert fit.verdict.status == "out of budget"
    assert max(one.evaluations for one in fit.starts) <= 6


def test_starts_are_even_in_the_logarithm():
    objective = problem_of(fp.Param(1, 1e-5, 1e5), fp.Param(0.1, 0, 1e7))._objective
    decades = np.floor(np.log10(scatter(objective, 100, 0))) - [-5, -3]
    assert [np.bincount(one.astype(int)).tolist() for one in decades.T] == [[10] * 10] * 2


@pytest.mark.slow
def test_brunos_optimum_is_found_without_its_nominal_values(reference_data):
    problem = fp.load_study(next((reference_data / "petab" / "benchmarks").glob("Bruno*/*.yaml")))
    far = {name: fp.Param(1, one.lower, one.upper) for name, one in problem.free.items()}
    fit = fp.fit(problem.replace(params=far), starts=6)
    assert min(one.objective for one in fit.starts[1:]) == pytest.approx(-46.688, abs=0.01)
