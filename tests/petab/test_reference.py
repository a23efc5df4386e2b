"""PEtab's test suite and published problems give their reference likelihoods."""

import json

import numpy as np
import pandas as pd
import pytest
import yaml

import fitpop as fp
from fitpop.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning")

CASES = [f"v1.0.0/{n:04}" for n in range(1, 21)]
CASES += [f"v2.0.0/{n:04}" for n in range(1, 33) if n != 19]
PROBLEMS = [
    "Armistead",
    "Bertozzi",
    "Boehm",
    "Brannmark",
    "Bruno",
    "Crauste",
    "Elowitz",
    "Perelson",
]


@pytest.fixture
def published(reference_data):
    return lambda name: next((reference_data / "petab" / "benchmarks").glob(f"{name}*/*.yaml"))


@pytest.fixture
def solved(reference_data):
    def solved(case):
        folder = reference_data / "petab" / "test_suite" / case
        solution = yaml.safe_load((folder / f"_{folder.name}_solution.yaml").read_text("utf-8"))
        return fp.load_study(folder / f"_{folder.name}.yaml"), solution, folder

    return solved


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_a_case_of_the_suite(solved, case):
    problem, solution, folder = solved(case)
    assert -problem.objective() == pytest.approx(solution["llh"], abs=solution["tol_llh"])
    expected = pd.read_csv(folder / solution["simulation_files"][0], sep="\t")["simulation"]
    found = problem.predict()["predicted"]
    np.testing.assert_allclose(np.sort(found), np.sort(expected), atol=solution["tol_simulations"])


@pytest.mark.parametrize("case", ["v2.0.0/0024", "v2.0.0/0025"])
def test_priors_are_the_suites_within_their_bounds(solved, case):
    problem, solution, _ = solved(case)
    assert problem.free.keys() == solution["log_prior"].keys()
    for name, param in problem.free.items():
        law, limits = param.prior, (param.lower, param.upper)
        if law is None:
            found = -np.log(np.ptp(limits))
        else:
            found = law.logpdf(param.start) - np.log(np.ptp(law.cdf(limits)))
        assert found == pytest.approx(solution["log_prior"][name], abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_published_problem(published, reference_data, name):
    reference = pd.read_csv(reference_data / "petab" / "reference.tsv", sep="\t", index_col=0)
    problem = fp.load_study(file := published(name))
    expected = reference.loc[f"benchmarks/{file.parent.name}", "reference_nll"]
    assert problem.objective() == pytest.approx(expected, abs=2e-3)
    assert problem.model.flows
    listed = pd.read_csv(next(file.parent.glob("parameters*")), sep="\t").query("estimate == 1")
    starts = {name: param.start for name, param in problem.free.items()}
    assert starts == pytest.approx(dict(zip(listed.parameterId, listed.nominalValue, strict=True)))


@pytest.mark.parametrize("name", ["Brannmark", "Bruno"])
def test_the_gradient_agrees_with_differences(published, name):
    objective = fp.load_study(published(name)).replace(solver=fp.Ode(rtol=1e-10))._objective
    x = objective.start * np.random.default_rng(0).uniform(0.8, 1, len(objective.start))
    steps = 1e-4 * np.diag(x)
    expected = (objective.values(x + steps) - objective.values(x - steps)) / 2e-4
    np.testing.assert_allclose(objective.linearise(x).gradient * x, expected, rtol=1e-4, atol=1e-3)


def test_commands_take_a_problem(published, tmp_path, capsys):
    file, saved = str(published("Bruno")), tmp_path / "fit.fitpop"
    assert main(["fit", file, "--json", "--save", str(saved)]) == 0
    assert json.loads(capsys.readouterr().out)["objective"] == pytest.approx(-46.688, abs=1e-3)
    assert fp.load(saved).log_likelihood == pytest.approx(46.688, abs=1e-3)
    assert main(["simulate", file, "--group", "model1_data3", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["initial"]["bcar"] == "init_bcar"
