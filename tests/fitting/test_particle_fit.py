"""Fits, profiles and posteriors by particle filters, against exact ones."""

import functools
import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import optimize, stats
from small_outbreak import EXACT, by_every_path, deaths, outbreak, stepped_prevalence

import fitpop as fp
from fitpop._core.progress import listening
from fitpop.cli import main
from fitpop.fitting._particles import iterated_filtering as iterated
from fitpop.fitting._particles.coordinates import Transform
from fitpop.likelihood._particle_filter import Pass

pytestmark = pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning")
POISSON = fp.noise.Poisson()
SEEN = {"t": [1, 2, 4], "y": [14, 12, 5]}


@pytest.fixture(scope="module", autouse=True)
def one_core():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FITPOP_CORES", "1")
        yield


@pytest.fixture(scope="module")
def fit():
    return fp.fit(outbreak())


@pytest.fixture(scope="module")
def decay():
    return fp.fit(deaths(SEEN, fp.Observe("y", "X", POISSON), params={"d": fp.Param(0.3, 0, 2)}))


def exact_decay(d, counts=SEEN["y"], factor=1):
    def density(_, *x):
        return stats.poisson.pmf(counts, np.column_stack(x) * factor).prod(axis=1)

    return by_every_path(20, np.exp(-d * np.array([1, 1, 2])), density)


def test_a_fit_reaches_the_exact_maximum_and_its_curvature(fit):
    top = np.array([1.4843, 0.4014])
    assert fit.converged
    assert stepped_prevalence(*fit.params.values()) > -30.897631 - 0.02
    shifts = 0.01 * np.eye(2)
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    bend = [
        [sum(p * q * stepped_prevalence(*top + p * a + q * b) for p, q in signs) for a in shifts]
        for b in shifts
    ]
    errors = np.sqrt(np.linalg.inv(np.array(bend) / -4e-4).diagonal())
    np.testing.assert_allclose(list(fit.stderr.values()), errors, rtol=0.2)


def test_only_plain_filters_give_its_likelihood_and_it_says_what_it_chose(fit):
    chosen = fit.monte_carlo
    assert (
        abs(fit.log_likelihood - stepped_prevalence(*fit.params.values())) < 3 * chosen.stderr < 0.2
    )
    assert set(chosen.perturbations) == {"beta", "gamma"}
    for words in (
        f"{chosen.particles:,} particles",
        f"{chosen.iterations} passes",
        "cooled by",
        "±",
    ):
        assert words in str(fit)


@pytest.mark.slow
def test_a_fit_in_continuous_time_reaches_the_exact_maximum():
    fit = fp.fit(outbreak(solver=EXACT))
    assert fit.log_likelihood == pytest.approx(-30.713019, abs=0.1)
    assert fit.params == pytest.approx({"beta": 1.5034, "gamma": 0.3823}, rel=0.08)


@pytest.mark.slow
def test_a_maximum_on_a_bound_is_reached_and_no_filter_leaves_the_bounds(monkeypatch):
    seen, start, renew = [], Pass.__init__, Pass.renew
    monkeypatch.setattr(Pass, "__init__", lambda *given: seen.append(given[3]) or start(*given))
    monkeypatch.setattr(Pass, "renew", lambda *given: seen.append(given[1]) or renew(*given))
    fit = fp.fit(outbreak("incidence"))
    assert fit.params == pytest.approx({"beta": 1.2441, "gamma": 0}, abs=0.05)
    assert fit.at_bounds == ("gamma",)
    assert np.isnan(fit.stderr["gamma"])
    for name, param in fit.problem.free.items():
        values = np.concatenate([np.ravel(one[name]) for one in seen])
        assert param.lower <= values.min() < values.max() <= param.upper


def test_iterated_filtering_alone_comes_near_from_afar():
    objective = outbreak()._objective
    transform = Transform.of(objective, objective.start)
    plan = iterated.Plan(transform.place(np.array([0.3, 1.3])), np.full(2, 0.35), 40, 1)
    end = transform.points(iterated.iterated_filtering(transform, plan)[None])[0]
    assert stepped_prevalence(0.3, 1.3) < -50 < -31.5 < stepped_prevalence(*end)


@pytest.mark.slow
def test_groups_and_steps_are_fitted():
    table = {"t": [1, 2, 4, 1, 2, 4], "y": [14, 12, 5, 9, 6, 1], "g": list("aaabbb")}
    params = {"d": fp.Param(0.3, 0, each=True), "rho": fp.Steps([1, fp.Param(1, 0)], at=[1.5])}
    fit = fp.fit(deaths(table, fp.Observe("y", "rho * X", POISSON), by="g", params=params))

    def exact(x):
        factor = np.array([1, x[2], x[2]])
        return -exact_decay(x[0], factor=factor) - exact_decay(x[1], [9, 6, 1], factor)

    best = optimize.minimize(exact, [0.3, 0.6, 1], bounds=[(0.01, 5)] * 3)
    assert fit.converged
    assert exact([fit.params[name] for name in ("d[a]", "d[b]", "rho[1]")]) < best.fun + 0.02
    assert fit.group("b").log_likelihood == pytest.approx(
        exact_decay(best.x[1], [9, 6, 1], np.array([1, *best.x[[2, 2]]])), abs=0.2
    )


@pytest.mark.slow
def test_the_verdict_names_what_the_data_cannot_tell_apart():
    params = {"d": 0.3, "a": fp.Param(1, 0), "b": fp.Param(1, 0)}
    fit = fp.fit(deaths(SEEN, fp.Observe("y", "a * b * X", POISSON), params=params))
    assert fit.verdict.confounded == ("a", "b")
    assert fit.stderr == {"a": np.inf, "b": np.inf}


@pytest.mark.slow
def test_the_verdict_checks_the_step(fit):
    """Steps of 1 grow by 1 + b, and a step near zero by exp(b)."""
    model = fp.Model(flows={"birth": "X -> 2 X: d * X"})
    table, observe = {"t": [1, 2, 3], "y": [200, 400, 800]}, fp.Observe("y", "X", POISSON)
    coarse = fp.fit(deaths(table, observe, fp.EulerMultinomial(1), model, 100))
    assert coarse.params["d"] == pytest.approx(1, abs=0.02)
    assert coarse.verdict.step_sensitive == ("d",)
    assert "a step near zero would move d by about -0.3" in " ".join(coarse.warnings)
    assert not fit.verdict.step_sensitive
    # A forecast keeps the step that was fitted, though its curve is drawn more finely.
    ahead = fp.forecast(fp.sample(coarse, ensembles=2, max_steps=32), times=[5]).table
    assert ahead["median"].iloc[0] == pytest.approx(3200, rel=0.1)


def test_a_fit_depends_on_the_seed_alone_and_shows_its_progress(decay):
    labels = set()
    with ThreadPoolExecutor(2) as threads, listening(lambda label, *_: labels.add(label)):
        again = fp.fit(decay.problem, executor=threads)
    assert (again.params, again.objective) == (decay.params, decay.objective)
    assert {"Iterated filtering", "Climbing the likelihood"} <= labels


def test_a_fit_that_runs_out_of_filters_has_not_converged(decay):
    fit = fp.fit(decay.problem, max_evaluations=50)
    assert (fit.verdict.status, fit.stderr) == ("out of budget", {})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "beta_of"), [("beta", lambda b, g: b), ("R0", lambda r, g: r * g)]
)
def test_a_profile_ends_where_the_exact_deviance_reaches_its_threshold(fit, name, beta_of):
    profile = fp.profile(fit, name)
    assert 1 < profile.inflation < 1.1
    for end in profile.interval():
        best = optimize.minimize_scalar(
            lambda g, end=end: -stepped_prevalence(min(beta_of(end, g), 4), g),
            bounds=(0.1, 1),
            options={"xatol": 0.01},
        )
        assert np.sqrt(2 * (best.fun - 30.897631)) == pytest.approx(1.96, abs=0.2)


@pytest.mark.slow
def test_posterior_means_are_the_exact_ones(fit):
    posterior = fp.sample(fit, ensembles=2, walkers=16, seed=1)
    assert posterior.converged
    table = posterior.table.set_index("name")
    for name, mean, sd in (("beta", 1.752, 0.633), ("gamma", 0.4251, 0.1012)):
        assert table.loc[name, "mean"] == pytest.approx(mean, abs=0.1 * sd)
        assert table.loc[name, "sd"] == pytest.approx(sd, rel=0.1)
    assert f"{posterior.particles:,} particles" in str(posterior)


def test_an_accepted_point_keeps_its_estimate_even_through_a_checkpoint(decay, tmp_path):
    def run(steps, **options):
        return fp.sample(decay, ensembles=2, min_steps=steps, max_steps=steps, **options)

    run(32, checkpoint=tmp_path / "run")
    resumed, whole = run(64, checkpoint=tmp_path / "run"), run(64)
    np.testing.assert_array_equal(resumed._points, whole._points)
    stayed = np.diff(resumed._points[..., 0], axis=0) == 0
    np.testing.assert_array_equal(np.diff(resumed._log_density, axis=0) == 0, stayed)
    with pytest.raises(fp.SettingError, match="particles, not 7"):
        run(96, checkpoint=tmp_path / "run", particles=7)
    loaded = fp.load(fp.save(resumed, tmp_path / "saved"))
    assert (loaded.particles, loaded.fit.monte_carlo) == (whole.particles, decay.monte_carlo)
    assert str(loaded) == str(resumed)


def test_a_chain_that_sticks_on_a_lucky_estimate_is_reported(fit):
    posterior = fp.sample(fit, particles=3, ensembles=2, max_steps=128)
    assert not posterior.converged
    assert "lucky estimate of the likelihood. Give particles=12" in posterior.warnings[0]


def test_hidden_states_and_forecasts_rest_on_the_data(decay, monkeypatch):
    brief = functools.partial(fp.sample, ensembles=2, max_steps=32)
    # Both verbs sample first, and need not do so for long.
    monkeypatch.setattr("fitpop.inference._draws.points.sample", brief)
    objective, d = decay.problem._objective, decay.params["d"]
    times, rng = np.array([0.0, 1, 3, 4]), np.random.default_rng(1)
    paths = objective.paths(objective.named(decay._x), 2000, times, ("death",), rng).values[0]

    def weighed(by):
        def density(_, *x):
            return stats.poisson.pmf(SEEN["y"], np.column_stack(x)).prod(axis=1) * by(x)

        return np.exp(by_every_path(20, np.exp(-d * np.array([1, 1, 2])), density))

    for place, at in ((1, 0), (3, 2)):
        mean = weighed(lambda x, at=at: x[at]) / weighed(lambda x: 1)
        assert abs(paths[0, place].mean() - mean) < 4 * stats.sem(paths[0, place])
    np.testing.assert_array_equal(paths[1, 1:], -np.diff(paths[0], axis=0))
    assert fp.over_time(decay, "X").table["estimate"].iloc[-1] == pytest.approx(mean, abs=1)
    assert len(fp.forecast(decay, times=[5, 6]).table) == 2


def test_a_fit_is_simulated_from_rounded_states(decay):
    runs = fp.simulate(decay, initial={"X": 9.25}, replicates=4000, seed=1)
    assert set(runs["X"][:, 0]) == {9, 10}
    assert runs["X"][:, 0].mean() == pytest.approx(9.25, abs=0.03)
    assert not decay.simulate_data(seed=1)["y"].equals(decay.simulate_data(seed=2)["y"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (fp.bootstrap, "fp.profile or fp.sample"),
        (fp.backtest, "on a fit with fp.LinearNoise"),
        (lambda fit: fp.compare_optimizers(fit.problem), "fitted by particle filters"),
        (lambda fit: fp.sample(fit, moves="hamiltonian"), "leave moves out"),
        (lambda fit: fp.fit(fit.problem.replace(params={"d": fp.Smooth(0.3)})), "LinearNoise"),
        (lambda fit: fp.fit(fit.problem.replace(initial={"X": 0})), "No particle can give"),
    ],
)
def test_what_cannot_be_done_by_particles_is_refused(decay, call, message):
    with pytest.raises(fp.FitpopError, match=message):
        call(decay)


def test_a_study_is_filtered_fitted_and_reported_by_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "y.csv").write_text("t,y\n1,14\n2,12\n4,5\n")
    (tmp_path / "s.toml").write_text(
        'format = 1\ndata = { file = "y.csv", time = "t", t0 = 0 }\n'
        'model.flows.death = "X ->: d * X"\nparams.d = { start = 0.3, lower = 0, upper = 2 }\n'
        'initial.X = 20\nobserve = [{ data = "y", model = "X", noise = { name = "poisson" } }]\n'
        'solver = { name = "euler-multinomial", step = 0.25 }\nfilter.particles = 2000\n'
    )

    def run(command):
        assert main([*command.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    filtered = run("filter s.toml")
    assert filtered["particles"] == 2000
    assert abs(filtered["log_likelihood"] - exact_decay(0.3)) < 3 * filtered["stderr"]
    assert run("report s.toml --profile")["fit"]["monte_carlo"]["particles"] >= 400
    assert "passes of iterated filtering" in (tmp_path / "s.html").read_text("utf-8")
