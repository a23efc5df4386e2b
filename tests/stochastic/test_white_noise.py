"""White noise in a model's declaration, and under the solvers that do not follow it."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import fitpop as fp

PLAIN = fp.Model(flows=fp.models.death().flows)
NOISY = dataclasses.replace(PLAIN, white_noise={"death": "s"})


def problem(s, **options):
    table = pd.DataFrame({"t": [1, 2, 3], "n": [30, 12, 4]})
    observe, params = fp.Observe("n", "X", fp.noise.Poisson()), {"d": fp.Param(1, 0), "s": s}
    return fp.Problem(
        NOISY, table, time="t", observe=observe, params=params, initial={"X": 80}, t0=0, **options
    )


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        ({"deaht": "s"}, "In white_noise: .*deaht.*death"),
        ({"death": "s * X"}, "parameters only, not 'X'"),
        ("s", "white_noise must be a mapping"),
    ],
)
def test_a_faulty_declaration_is_refused(noise, message):
    with pytest.raises(fp.FitpopError, match=message):
        dataclasses.replace(PLAIN, white_noise=noise)


@pytest.mark.parametrize(
    ("noise", "sigmas"), [({"death": "s"}, ["s", "s"]), ({"death[a]": "s[a]"}, ["s[u]", "s[v]"])]
)
def test_each_stratum_has_its_own_noise(noise, sigmas):
    flows = {"death": "X[a] ->: d * X[a]"}
    model = fp.Model(strata={"a": ["u", "v"]}, flows=flows, white_noise=noise)
    assert model.white_noise == dict(zip(["death[u]", "death[v]"], sigmas, strict=True))
    assert dataclasses.replace(model) == model


def test_deterministic_solvers_take_the_mean():
    run = fp.simulate(NOISY, {"d": 1, "s": 2}, {"X": 80}, [0, 1])
    assert run["X"][1] == pytest.approx(80 / np.e)


@pytest.mark.parametrize("s", [fp.Param(1, 0), fp.Steps(fp.Param(1, 0), at=[2])])
def test_a_deterministic_solver_cannot_estimate_it(s):
    with pytest.raises(fp.FitpopError, match="s sets white noise"):
        problem(s)


def test_it_is_saved_with_a_fit(tmp_path):
    fp.save(fp.fit(problem(0.5)), tmp_path / "fit.npz")
    assert fp.load(tmp_path / "fit.npz").problem.model == NOISY


@pytest.mark.parametrize(
    "run",
    [
        lambda *setting: fp.simulate(*setting, fp.Gillespie()),
        lambda *setting: fp.simulate(*setting, fp.TauLeap(0.01)),
        fp.analysis.master_equation,
    ],
)
def test_a_solver_that_cannot_follow_it_refuses_unless_it_is_zero(run):
    with pytest.raises(fp.FitpopError, match="cannot follow the white noise on flow 'death'"):
        run(NOISY, {"d": 1, "s": 0.1}, {"X": 80}, [0, 1])
    run(NOISY, {"d": 1, "s": 0}, {"X": 80}, [0, 1])
