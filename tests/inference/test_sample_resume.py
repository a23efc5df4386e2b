"""The same seed gives the same draws: on any workers, and across a kill."""

import os
import pickle
import subprocess
import sys
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from inference.sample_cases import SMALL, TABLE, curve, quietly, sampled
from scipy import stats

import fitpop as fp
from fitpop._core.progress import listening

CHILD = """
import sys, time
from inference.sample_cases import SMALL, curve, sampled
from fitpop._core.progress import listening

def wait_to_be_killed(label, done, total):
    if label == "Sampling" and done >= 96:
        print("under way", flush=True)
        time.sleep(60)

with listening(wait_to_be_killed):
    sampled(curve(), seed=3, checkpoint=sys.argv[1], **SMALL)
"""


class Pickling(Executor):
    """Runs a copy of each task, as another process would."""

    def submit(self, function, /, *args):
        future = Future()
        function, args = pickle.loads(pickle.dumps((function, args)))
        try:
            future.set_result(function(*args))
        except fp.FitpopError as error:
            future.set_exception(error)
        return future


@pytest.fixture(scope="module")
def unbroken():
    return sampled(curve(), seed=3, **SMALL)


def resumed(fit, **options):
    """The posterior, and the steps at which its stretches began."""
    began = []
    with listening(lambda label, done, total: began.append(done) if done < total else None):
        return quietly(fp.sample, fit, **(SMALL | {"seed": 3} | options)), began


def test_the_draws_depend_on_the_seed_alone(unbroken):
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    with ThreadPoolExecutor(2) as threads:
        for executor in (threads, Pickling()):
            assert resumed(unbroken.fit, executor=executor)[0].draws.equals(unbroken.draws)
    assert np.array_equal(before, np.random.get_state()[1])  # noqa: NPY002
    other = resumed(unbroken.fit, seed=4, max_steps=32)[0]._points
    assert not np.isin(other, unbroken._points).any()
    assert not np.isin(other[:, 0], other[:, 1]).any()


def test_a_prior_that_pickles_wrongly_never_gives_other_draws():
    def draws(prior, executor):
        problem = curve("a", {"a": fp.Param(1, prior=prior)})
        return sampled(problem, max_steps=4, executor=executor, **SMALL).draws

    normal, in_turn = stats.Normal(mu=2, sigma=3), ThreadPoolExecutor(1)
    with in_turn:
        assert draws(normal, Pickling()).equals(draws(normal, in_turn))
        cut = stats.truncate(normal, 0)
        if pickle.loads(pickle.dumps(cut)).logpdf(1) == cut.logpdf(1):  # SciPy has mended it.
            assert draws(cut, Pickling()).equals(draws(cut, in_turn))
        else:
            with pytest.raises(fp.SettingError, match="changed on its way"):
                draws(cut, Pickling())


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_draws(unbroken, tmp_path):
    path = tmp_path / "run.checkpoint"
    paths = os.pathsep.join([str(Path(__file__).parents[1]), *sys.path])
    env = os.environ | {"PYTHONPATH": paths, "FITPOP_CORES": "1"}
    with subprocess.Popen(
        [sys.executable, "-c", CHILD, path], stdout=subprocess.PIPE, env=env
    ) as p:
        said = p.stdout.readline()
        p.kill()
    assert said.strip() == b"under way"
    posterior, began = resumed(unbroken.fit, checkpoint=path)
    assert began[0] == 96
    assert posterior.draws.equals(unbroken.draws)
    assert (posterior.acceptance, repr(posterior)) == (unbroken.acceptance, repr(unbroken))
    again, began = resumed(unbroken.fit, checkpoint=path)
    assert began == []
    assert again.draws.equals(unbroken.draws)
    assert [file.name for file in tmp_path.iterdir()] == [path.name]


@pytest.mark.slow
def test_a_larger_budget_goes_on_as_if_it_had_been_given_at_first(unbroken, tmp_path):
    path, long = tmp_path / "run", {"min_steps": 1301, "max_steps": 1301, "walkers": 8}
    first = resumed(unbroken.fit, checkpoint=path, min_steps=1000, max_steps=1000, walkers=8)[0]
    posterior, began = resumed(unbroken.fit, checkpoint=path, **long)
    assert began[0] == 896
    assert posterior.draws.equals(resumed(unbroken.fit, **long)[0].draws)
    # Past 1,024 steps, every second one is kept.
    assert len(posterior._points) == 651
    assert np.array_equal(posterior._points[:449], first._points[:897:2])
    one_more = resumed(unbroken.fit, checkpoint=path, min_steps=1281, max_steps=1281, walkers=8)[0]
    assert np.array_equal(one_more._points, posterior._points[:641])
    with pytest.raises(fp.SettingError, match="already holds 1,280 steps"):
        resumed(unbroken.fit, checkpoint=path, max_steps=100, walkers=8)


B = {"b": fp.Param(1), "c": 0}
BASE = {"model": "a + b * x + c", "params": {"a": fp.Param(1, prior=stats.norm(0, 5)), **B}}
OTHERS = [
    ("data", {"data": TABLE.assign(y=TABLE["y"] + 1e-9)}, {}),
    ("data", {"weights": "weight"}, {}),
    ("observations", {"model": "a - b * x + c"}, {}),
    ("observations", {"noise": fp.noise.Normal(1)}, {}),
    ("initial values", {"initial": {"x": 1}}, {}),
    ("initial values", {"t0": -1}, {}),
    ("fixed values", {"params": BASE["params"] | {"c": 1}}, {}),
    ("bounds", {"params": BASE["params"] | {"b": fp.Param(1, 0)}}, {}),
    ("priors", {"params": {"a": fp.Param(1, prior=stats.norm(0, 6)), **B}}, {}),
    ("priors", {"params": {"a": fp.Param(1), **B}}, {}),
    ("solver", {"solver": fp.Euler(0.5)}, {}),
    ("solver", {"solver": fp.RK4(1)}, {}),
    (r"seed \(0 there, 1 here\)", {}, {"seed": 1}),
    ("walkers", {}, {"walkers": 20}),
    ("ensembles", {}, {"ensembles": 3}),
]


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    path = tmp_path_factory.mktemp("checkpoint") / "run"
    sampled(curve(**BASE), max_steps=32, checkpoint=path, **SMALL)
    return path


@pytest.mark.parametrize(("part", "changes", "settings"), OTHERS)
def test_a_checkpoint_of_another_run_is_refused_and_kept(checkpoint, part, changes, settings):
    before = checkpoint.read_bytes()
    with pytest.raises(fp.SettingError, match=f"differs in its {part}"):
        sampled(curve(**(BASE | changes)), checkpoint=checkpoint, **(SMALL | settings))
    assert checkpoint.read_bytes() == before


def test_a_checkpoint_of_another_model_is_refused(checkpoint):
    base = curve(**BASE)
    problem = fp.Problem(
        fp.Model(equations={"x": "2"}),
        **{k: getattr(base, k) for k in ("data", "time", "observe", "params", "initial")},
        t0=0,
        solver=fp.Euler(1),
    )
    with pytest.raises(fp.SettingError, match=r"differs in its model\."):
        sampled(problem, checkpoint=checkpoint, **SMALL)


def test_what_does_not_change_the_posterior_does_not_spoil_a_checkpoint(checkpoint):
    params = {"a": fp.Param(3, prior=stats.norm(scale=5.0)), **B}
    same = curve(BASE["model"], params, title="Renamed", data=TABLE.assign(unused=1))
    assert resumed(fp.fit(same), seed=0, max_steps=40, checkpoint=checkpoint)[1] == [32]


def test_no_other_file_is_overwritten(checkpoint, unbroken, tmp_path):
    path = tmp_path / "precious"
    contents = {
        "not a file that fitpop saved": b"day,cases\n1,3\n",
        "damaged": checkpoint.read_bytes()[:-100],
        "a saved fit": fp.save(unbroken.fit, path).read_bytes(),
    }
    for message, content in contents.items():
        path.write_bytes(content)
        with pytest.raises(fp.DataError, match=message):
            resumed(unbroken.fit, checkpoint=path)
        assert path.read_bytes() == content
    with pytest.raises(fp.SettingError, match="Cannot write"):
        resumed(unbroken.fit, checkpoint=tmp_path / "missing" / "run")
