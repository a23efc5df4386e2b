"""Drawing from the posterior by MCMC, until the draws can be trusted."""

import dataclasses
import math
from collections.abc import Iterator
from concurrent.futures import Executor

import numpy as np

from fitpop._core import limits
from fitpop._core.advice import Text, advise
from fitpop._core.archive import FilePath, as_path
from fitpop._core.doubts import Doubt, warn
from fitpop._core.errors import SettingError, require_known, whole_number
from fitpop._core.progress import announce
from fitpop._core.verbs import GRADIENT, PARTICLES
from fitpop.fitting import Fit, needless_dispersion, require_for, require_of
from fitpop.inference._mcmc import tails as _tails
from fitpop.inference._mcmc.checkpoint import Checkpoint, moves_in
from fitpop.inference._mcmc.density import Density
from fitpop.inference._mcmc.diagnostics import is_long_enough
from fitpop.inference._mcmc.ensemble import ENSEMBLE
from fitpop.inference._mcmc.hamiltonian import HAMILTONIAN
from fitpop.inference._mcmc.particle_mcmc import PARTICLE, ParticleDensity, first_walkers
from fitpop.inference._mcmc.posterior import Posterior
from fitpop.inference._mcmc.run import MOST_ROWS, Moves, Run, warm_up
from fitpop.inference._mcmc.start import starting_positions
from fitpop.likelihood import SumOfSquares

MOVES = {"ensemble": ENSEMBLE, "hamiltonian": HAMILTONIAN, "particle": PARTICLE}

_MOST_WALKERS = 4096
# With more parameters than this, moves that use no gradient are too slow.
_MOST_WITHOUT_GRADIENT = 15
_LABEL = "Sampling"


def sample(
    fit: Fit,
    *,
    seed: int = 0,
    max_steps: int = 10_000,
    min_steps: int = 0,
    ensembles: int = 4,
    walkers: int | None = None,
    moves: str | None = None,
    particles: int | None = None,
    checkpoint: FilePath | None = None,
    executor: Executor | None = None,
) -> Posterior:
    """Draw from the posterior of a fitted problem, until the run converges or the budget ends.

    A parameter has the prior of its `Param`, or a flat one between its bounds. For least squares,
    the noise is normal with an unknown scale σ, and p(σ) ∝ 1/σ.

    Args:
        fit: Where the walkers start.
        seed: The same seed gives the same draws, on any number of workers.
        max_steps: The budget of steps for each walker.
        min_steps: Go on for at least this many steps, to get more draws.
        ensembles: How many separate ensembles to run and compare.
        walkers: The size of each ensemble. By default 64, or four for each parameter if more.
            With Hamiltonian moves it is 4, and with particle filters 8.
        moves: "ensemble" (emcee's) or "hamiltonian", which follow the gradient. By default the
            second for a smooth curve, a pooled parameter, or more than 15 parameters. A fit by
            particle filters has "particle" moves: particle MCMC.
        particles: For those, how many each filter has. By default, as many as give its
            log-likelihood an sd of about 1.
        checkpoint: A file that keeps the run as it goes. If it exists, the run resumes from it.
        executor: Where the ensembles run, instead of this machine's cores.
    """
    _require_samplable(fit)
    seed = whole_number("seed", seed, least=0)
    max_steps = whole_number("max_steps", max_steps, most=limits.STEPS)
    if whole_number("min_steps", min_steps, least=0) > max_steps:
        raise SettingError(
            f"min_steps is {min_steps:,}, above max_steps, {max_steps:,}. Raise max_steps."
        )
    path = None if checkpoint is None else as_path("checkpoint", checkpoint)
    if moves is None:
        moves = (path and path.exists() and moves_in(path)) or _usual_moves(fit, walkers)
    require_known("kind of moves", [moves], MOVES)
    _require_suitable(fit, moves, particles)
    ensembles, walkers = _checked_size(ensembles, walkers, len(fit.params), MOVES[moves])
    density = ParticleDensity(fit) if moves == "particle" else Density(fit)
    file = path and Checkpoint(path, fit, seed, ensembles, walkers, moves)
    run = file.read() if file else None
    if run is None:
        run = _first_state(fit, density, seed, (ensembles, walkers), particles, executor)
        if file:
            file.write(run)
    elif particles and particles != run.tuning[0, 0]:
        raise SettingError(
            f"The checkpoint's run has {run.tuning[0, 0]:,.0f} particles, not {particles:,}. "
            "Leave particles out, or choose another path."
        )
    elif run.steps > max_steps:
        raise SettingError(
            f"The checkpoint already holds {run.steps:,} steps, more than max_steps, "
            f"{max_steps:,}. Raise max_steps."
        )
    density = density.truncated(run.support)
    try:
        while (posterior := _finished(fit, density, run, min_steps, max_steps)) is None:
            announce(_LABEL, run.steps, max_steps)
            stop = run.next_stop
            run = run.advanced(density, MOVES[moves], min(stop, max_steps), executor)
            # A stretch that the budget cut short is not kept: a longer run would not have it.
            if file and run.steps == stop:
                file.write(run)
    finally:
        announce(_LABEL, max_steps, max_steps)
    warn(posterior.warnings)
    return posterior


def _require_samplable(fit: Fit) -> None:
    require_for("sample", fit)
    objective = fit.problem._objective
    if isinstance(objective, SumOfSquares) and fit.objective <= objective.least_variance:
        raise SettingError(
            "The model passes through every value, so the scale of the noise cannot be estimated "
            "and the posterior is improper. State the scale, as in "
            + Text("noise=fp.noise.Normal(2.5).", 'noise = { name = "normal", sigma = 2.5 }.')
        )


def _require_suitable(fit: Fit, moves: str, particles: int | None) -> None:
    if moves != "particle":
        refusal = (
            "{moves} moves need an exact likelihood, which {solver} does not give: leave moves out."
        )
        require_of(fit.problem, GRADIENT, refusal, moves=moves)
    if moves == "particle" or particles is not None:
        refusal = "Particles need a fit by {euler_multinomial} or {gillespie}, not by {solver}."
        require_of(fit.problem, PARTICLES, refusal)
    if particles is not None:
        whole_number("particles", particles, least=2, most=1_000_000)


def _usual_moves(fit: Fit, walkers: int | None) -> str:
    if fit.problem._objective.by_particles:
        return "particle"
    is_large = walkers is None and len(fit.params) > _MOST_WITHOUT_GRADIENT
    return "hamiltonian" if is_large or fit.smoothness else "ensemble"


def _checked_size(
    ensembles: int, walkers: int | None, parameters: int, moves: Moves
) -> tuple[int, int]:
    ensembles = whole_number("ensembles, which R-hat compares,", ensembles, least=2)
    least, usual = moves.walkers(parameters)
    walkers = usual if walkers is None else walkers
    walkers = whole_number("walkers", walkers, least=least, most=_MOST_WALKERS)
    if (values := ensembles * walkers * (parameters + 1) * MOST_ROWS) > limits.OUTPUT_VALUES:
        raise SettingError(
            f"{ensembles:,} ensembles of {walkers:,} walkers could hold {values:,} numbers, above "
            f"the limit of {limits.OUTPUT_VALUES:,}. Use fewer."
        )
    return ensembles, walkers


def _first_state(
    fit: Fit, density: Density, seed: int, shape: tuple[int, int], particles: int | None,
    executor: Executor | None,
) -> Run:  # fmt: skip
    density, (ensembles, walkers) = density.truncated(_tails.support_for(fit, density)), shape
    if isinstance(density, ParticleDensity):
        points, log_densities, tuning = first_walkers(
            fit, density, shape, particles, seed, executor
        )
        return Run(seed, 0, 0, density.support, points[None], log_densities[None], tuning)
    points = starting_positions(fit, density, ensembles, walkers, seed)[None]
    log_density = density(points.reshape(-1, points.shape[-1])).reshape(points.shape[:-1])
    return Run(seed, 0, 0, density.support, points, log_density, np.zeros((ensembles, 1)))


def _finished(
    fit: Fit, density: Density, run: Run, min_steps: int, max_steps: int
) -> Posterior | None:
    """The result, if the run should stop here. It depends on the state alone, for resuming."""
    if run.steps == 0:
        return None
    kept = slice(warm_up(len(run.points)), None)
    chains = run.points[kept]
    draws = chains.reshape(-1, chains.shape[-1])
    acceptance = run.accepted / (run.steps * run.log_density[0].size)
    obstacles = _tails.runaways(density, draws)
    posterior = Posterior(fit, run.seed, run.steps, acceptance, run.points, run.log_density)
    if isinstance(density, ParticleDensity):
        posterior = dataclasses.replace(posterior, particles=int(run.tuning[0, 0]))
    if not obstacles and run.steps < max_steps:
        ready = run.steps >= min_steps and all(map(is_long_enough, chains.transpose(3, 0, 1, 2)))
        if not (ready and posterior.converged):
            return None
    remarks: list[str] = []
    log_densities = run.log_density[kept].ravel()
    if not obstacles:
        obstacles, remarks = _tails.plateaus(fit, density, draws, log_densities)
    if not obstacles and posterior.converged:
        obstacles = _tails.unvisited(density, draws, log_densities, run.seed)
        remarks += _tails.cut_by_bounds(density, draws) + _on_spreads(posterior, density)
    final = dataclasses.replace(
        posterior,
        _obstacles=tuple(obstacles),
        _remarks=(*(Doubt("tails", one) for one in remarks), *_on_fit(fit)),
    )
    # The chains are the same, so they need not be measured again.
    vars(final)["_mixing"] = posterior._mixing
    return final


def _on_spreads(posterior: Posterior, density: Density) -> list[str]:
    return [
        f"{one.effect.rank} groups say little of {one.label}: its posterior reaches the end of its "
        f"flat prior, at {one.limit:.3g}. The intervals of {one.label} and of {one.name} depend on "
        "that end."
        for one in density.spreads
        if np.mean(posterior._chains[one.label] > one.limit / 2) > 0.05
    ]


def _dispersions(fit: Fit) -> list[str]:
    """Each k of a negative binomial that has run off, since Poisson noise fits as well."""
    objective = fit.problem._objective
    if objective.by_particles:
        return []
    needless = needless_dispersion(objective, fit._x, np.full(len(fit.params), fit.converged))
    return [objective.names[index] for index in np.flatnonzero(needless)]


def _on_fit(fit: Fit) -> Iterator[Doubt]:
    if not fit.converged and fit.monte_carlo:
        finding = "The fit had not converged, so the walkers may have started far from the peak."
        yield Doubt("tails", finding)
    elif not fit.converged:
        finding = (
            "The fit had not converged, so the walkers started from the best of 16 more searches."
        )
        yield Doubt(
            "tails", finding, "A higher peak may have been missed: fit again with more starts."
        )
    # A fit that stalled in a valley names what is confounded, but has no standard errors.
    suspects = dict.fromkeys([*fit.verdict.confounded, *_dispersions(fit)])
    if loose := [n for n in suspects if fit.stderr.get(n, math.inf) > abs(fit.params.get(n, 0))]:
        finding = (
            f"The data alone do not determine {', '.join(loose)}, so the posterior owes much to "
            "the priors and bounds."
        )
        yield Doubt("tails", finding, "Try others, and see what changes.", loose)
    if names := fit.verdict.step_sensitive:
        finding = (
            f"The step of {fit.problem.solver} moves {', '.join(names)} by more than a standard "
            "error, and the posterior does not include that error."
        )
        advice = "Shorten the step." if fit.monte_carlo else "Shorten the step, or use {ode}."
        yield Doubt("step", finding, advise(advice), names)
