"""Effective samples a second: `fp.sample` against emcee over a plain loop, and against PINTS.

Each side starts from the fit, runs on one core and pays for its warm-up. fitpop also pays for its
diagnostics. ArviZ measures the effective sample size of both, for the slowest parameter.
"""

import time
import warnings

import arviz
import emcee
import numpy as np
import pints
import plain
from common import Result, one_core, show, weekly_table
from scipy.integrate import odeint

import fitpop as fp


def timed(work):
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def ours(fit):
    """Draws by walker, step and parameter, and the seconds that they took."""
    fp.sample(fit, max_steps=2)  # Imports and compiles.
    posterior, seconds = timed(lambda: fp.sample(fit, seed=1))
    assert posterior.converged
    shape = (-1, posterior.ensembles * posterior.walkers, len(fit.params))
    return posterior.draws.to_numpy().reshape(shape).swapaxes(0, 1), seconds


def by_emcee(fit, moves=None):
    """As its tutorials do: 32 walkers from a small ball, for 50 autocorrelation times."""
    cases = fit.problem.predict()["observed"].to_numpy()

    def log_probability(x):
        if not (0 < x[0] < 1 and 0 < x[1] < 1):
            return -np.inf
        return -len(cases) / 2 * np.log(np.sum((cases - plain.infected(*x)) ** 2))

    ball = list(fit.params.values()) + 1e-4 * np.random.default_rng(1).normal(size=(32, 2))
    state = emcee.State(ball, random_state=np.random.RandomState(1).get_state())
    sampler = emcee.EnsembleSampler(32, 2, log_probability, moves=moves)

    def work():
        for _ in sampler.sample(state, iterations=20_000):
            if sampler.iteration % 100 == 0:
                tau = sampler.get_autocorr_time(tol=0).max()
                if sampler.iteration > 50 * tau:
                    return sampler.get_chain(discard=int(3 * tau)).swapaxes(0, 1)
        raise AssertionError("emcee did not converge")

    return timed(work)


class HareAndLynx(pints.ForwardModel):
    def n_parameters(self):
        return 6

    def n_outputs(self):
        return 2

    def simulate(self, parameters, times):
        alpha, beta, gamma, delta, *initial = parameters.tolist()

        def rates(state, _):
            hare, lynx = state.tolist()
            return (alpha - beta * lynx) * hare, (delta * hare - gamma) * lynx

        return odeint(rates, initial, times)


def by_pints(fit):
    """As its examples do: three adaptive-covariance chains in logarithms, from near the optimum."""
    table = fit.problem.data
    problem = pints.MultiOutputProblem(HareAndLynx(), table["year"] - 1900, table[["hare", "lynx"]])
    rate = pints.TruncatedGaussianLogPrior(1, 0.5, 0, np.inf)
    meeting = pints.TruncatedGaussianLogPrior(0.05, 0.05, 0, np.inf)
    size, sigma = pints.LogNormalLogPrior(np.log(10), 1), pints.LogNormalLogPrior(-1, 1)
    prior = pints.ComposedLogPrior(rate, meeting, rate, meeting, size, size, sigma, sigma)
    best = np.array(list(fit.params.values()))
    np.random.seed(1)  # noqa: NPY002 - PINTS has no other seed.
    controller = pints.MCMCController(
        pints.LogPosterior(pints.LogNormalLogLikelihood(problem), prior),
        3,
        [best, 1.02 * best, 0.98 * best],
        sigma0=fit.covariance.to_numpy(),
        method=pints.HaarioBardenetACMC,
        transformation=pints.LogTransformation(8),
    )
    # At the default of 0.6, adaptation forgets so fast that every sd comes out 10% to 16% below
    # Stan's. At 1 it remembers the whole chain, and the answer is right.
    for sampler in controller.samplers():
        sampler.set_eta(1)
    controller.set_max_iterations(10_000)
    controller.set_log_to_screen(False)
    return timed(lambda: controller.run()[:, 1_000:])


def effective(draws):
    return np.array([arviz.ess(draws[:, :, at]) for at in range(draws.shape[2])])


def compared(work, peer, mine, theirs, target):
    (a, our_seconds), (b, their_seconds) = mine, theirs
    our_ess, their_ess, sd = effective(a), effective(b), a.std(axis=(0, 1))
    means = np.abs(a.mean(axis=(0, 1)) - b.mean(axis=(0, 1))) / sd
    sds = np.abs(b.std(axis=(0, 1)) / sd - 1)
    error = np.sqrt(1 / our_ess + 1 / their_ess)
    assert (np.maximum(means, sds) < 4 * error).all(), "The posteriors differ by more than chance."
    return Result(
        f"1,000 effective samples, {work}",
        peer,
        1000 * our_seconds / our_ess.min(),
        1000 * their_seconds / their_ess.min(),
        target,
        f"means within {means.max():.2f} sd, sds within {sds.max():.0%}",
    )


def run() -> list[Result]:
    with one_core(), warnings.catch_warnings(action="ignore", category=fp.FitpopWarning):
        niamey = fp.fit(fp.load_study("niamey-weekly", data=weekly_table()))
        hare = fp.fit(fp.load_study("hare-lynx"))
        mine, weekly = ours(niamey), "weekly Niamey"
        tuned = by_emcee(niamey, emcee.moves.DEMove())
        return [
            compared(weekly, "emcee + plain loop", mine, by_emcee(niamey), 30),
            compared(weekly, "emcee with DEMove + plain loop", mine, tuned, None),
            compared("hare and lynx", "PINTS ACMC + odeint", ours(hare), by_pints(hare), 20),
        ]


if __name__ == "__main__":
    show(run())
