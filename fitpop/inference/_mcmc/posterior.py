"""The result of `sample`."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fitpop._core.arrays import Bools, Floats
from fitpop._core.display import number, with_uncertainty
from fitpop._core.doubts import Doubt, Heir, warn
from fitpop._core.errors import SettingError, require_known
from fitpop._version import __version__
from fitpop.fitting import Fit, FromFit
from fitpop.inference._intervals.interval import (
    BOUND,
    DATA,
    USUAL_LEVEL,
    Interval,
    checked_level,
    in_words,
)
from fitpop.inference._mcmc.density import Density, spreads_of
from fitpop.inference._mcmc.diagnostics import (
    R_HAT_LIMIT,
    TIMES_NEEDED,
    Mixing,
    mixing,
    stuck_for,
    stuck_walkers,
)
from fitpop.inference._mcmc.run import thinning, warm_up
from fitpop.inference._mcmc.tails import against_bounds

_NOT_CONVERGED = "The run has not converged, so its draws do not describe the posterior"


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(FromFit):
    """Draws from the posterior, and whether they can be trusted. Check `converged` first.

    Attributes:
        fit: The fit that the walkers started from.
        steps: How many steps each walker took, with the warm-up.
        acceptance: The share of proposed moves that were accepted.
        particles: For particle MCMC, how many each filter had.
    """

    fit: Fit
    seed: int
    steps: int
    acceptance: float
    # By row, ensemble and walker, from the start on. Row i is step i times `_thin`.
    _points: Floats
    _log_density: Floats
    # Faults that no chain shows, such as an improper posterior; and doubts that are no faults.
    _obstacles: tuple[str, ...] = ()
    _remarks: tuple[Doubt, ...] = ()
    particles: int | None = None
    _heir = Heir.POSTERIOR

    @property
    def ensembles(self) -> int:
        return int(self._points.shape[1])

    @property
    def walkers(self) -> int:
        """How many walkers each ensemble has."""
        return int(self._points.shape[2])

    @property
    def converged(self) -> bool:
        """Whether the run passed every check. If not, `warnings` says why."""
        return not self._failures

    @property
    def _own_doubts(self) -> tuple[Doubt, ...]:
        failures = [Doubt("chains", f"Not converged. {failure}") for failure in self._failures]
        return (*(failures or self._on_moments), *self._remarks)

    @property
    def stuck(self) -> tuple[tuple[int, int], ...]:
        """The ensemble and number of each walker that never moved, or kept apart from the rest."""
        return tuple((e, w) for e, w in np.argwhere(np.logical_or(*self._stuck)).tolist())

    @property
    def draws(self) -> pd.DataFrame:
        """A row for each draw after the warm-up, and a column for each parameter."""
        return self._frame(list(self.fit.params))

    @property
    def derived(self) -> pd.DataFrame:
        """The derived quantities, and spreads such as "sd(beta)", for each row of `draws`."""
        return self._frame([name for name in self._chains if name not in self.fit.params])

    @property
    def sigma(self) -> Floats | None:
        """For least squares, the noise's standard deviation for each row of `draws`. Else None."""
        if not self.problem._objective.is_least_squares:
            return None
        points, log_density = self._points[self._kept], self._log_density[self._kept]
        flat = points.reshape(-1, points.shape[-1])
        return Density(self.fit).draw_sigma(flat, log_density.ravel(), self.seed)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each parameter and derived quantity.

        The columns are name, mean, sd, low and high (the central 95%, NaN unless the run has
        converged), ess, r_hat, tau (the autocorrelation time in steps) and converged.
        """
        rows = []
        for name, chain in self._shown.items():
            tau, r_hat = self._mixing[name]
            with np.errstate(all="ignore"):
                values = (chain.mean(), chain.std(), *self._quantiles(name, USUAL_LEVEL))
            rows.append((name, *values, chain.size / tau, r_hat, tau * self._thin, self.converged))
        columns = ["name", "mean", "sd", "low", "high", "ess", "r_hat", "tau", "converged"]
        return pd.DataFrame(rows, columns=columns)

    def interval(self, name: str, level: float = USUAL_LEVEL) -> Interval:
        """The central credible interval. Unless the run has converged it is NaN, with a warning."""
        require_known("parameter or derived quantity", [name], self._chains)
        level = checked_level(level)
        if not self.converged:
            finding = f"{_NOT_CONVERGED}, and {name} has no interval."
            warn([Doubt("chains", finding, self._failures[0], name)])
        low, high = self._quantiles(name, level)
        values, points = self._chains[name].ravel(), self.draws.to_numpy()
        pressed = against_bounds(self.problem._objective, points)
        below, above = (
            BOUND if 2 * pressed[tail].any(axis=(1, 2)).sum() > tail.sum() else DATA
            for tail in (values < low, values > high)
        )
        return Interval(low, high, (below, above))

    def to_arviz(self) -> Any:
        """The draws as ArviZ data, with a chain for each ensemble and its walkers end to end."""
        try:
            import arviz
        except ImportError:
            raise SettingError("to_arviz needs ArviZ: pip install arviz") from None
        if not self.converged:
            warn([Doubt("chains", f"{_NOT_CONVERGED}.", self._failures[0])])
        chains, density = dict(self._chains), self._log_density[self._kept]
        if (sigma := self.sigma) is not None:
            chains["sigma (noise)" if "sigma" in chains else "sigma"] = sigma.reshape(density.shape)

        def by_ensemble(chain: Floats) -> Floats:
            return chain.transpose(1, 2, 0).reshape(self.ensembles, -1).copy()

        groups = {
            "posterior": {
                # ArviZ would drop a variable that has the name of one of its dimensions.
                f"{name} (parameter)" if name in ("chain", "draw") else name: by_ensemble(chain)
                for name, chain in chains.items()
            },
            "sample_stats": {"lp": by_ensemble(density)},
        }
        old = arviz.__version__.startswith("0.")
        data = arviz.from_dict(**groups) if old else arviz.from_dict(groups)
        data.posterior.attrs.update(
            converged=int(self.converged),  # netCDF has no booleans.
            warnings="\n".join(self.warnings),
            inference_library="fitpop",
            inference_library_version=__version__,
        )
        return data

    @property
    def _thin(self) -> int:
        return thinning(self.steps)

    @property
    def _kept(self) -> slice:
        return slice(warm_up(len(self._points)), None)

    @functools.cached_property
    def _chains(self) -> dict[str, Floats]:
        """Each parameter and derived quantity after the warm-up, by row, ensemble and walker."""
        return self._quantities(self._points[self._kept])

    def _quantities(self, points: Floats) -> dict[str, Floats]:
        chains = dict(zip(self.fit.params, np.moveaxis(points, -1, 0), strict=True))
        rng = np.random.default_rng([self.seed, 4])
        spreads = {spread.label: spread.draw(points, rng) for spread in spreads_of(self.fit)}
        return chains | spreads | self.problem._derived_at(points)

    @property
    def _shown(self) -> dict[str, Floats]:
        """The chains but for the coefficients of smooth curves."""
        hidden = self.problem._objective.layout.hidden
        return {name: chain for name, chain in self._chains.items() if name not in hidden}

    @functools.cached_property
    def _mixing(self) -> dict[str, Mixing]:
        return {name: mixing(chain) for name, chain in self._chains.items()}

    @functools.cached_property
    def _stuck(self) -> tuple[Bools, Bools]:
        return stuck_walkers(self._points[self._kept])

    @functools.cached_property
    def _failures(self) -> tuple[str, ...]:
        """Judged from the chains each time, so that no stored flag can say otherwise."""
        if self._obstacles:
            return self._obstacles
        # A derived quantity may be constant or undefined. A parameter that is has not been sampled.
        judged = {
            name: Mixing(*np.nan_to_num(mixed, nan=math.inf, posinf=math.inf))
            for name, mixed in self._mixing.items()
            if name in self.fit.params or not math.isnan(mixed.tau)
        }
        failures = self._on_stuck_walkers()
        name = max(judged, key=lambda name: judged[name].r_hat)
        if R_HAT_LIMIT < judged[name].r_hat < math.inf:
            failures.append(
                f"The ensembles disagree, or still drift: R-hat of {name} is "
                f"{judged[name].r_hat:.3f}, above {R_HAT_LIMIT}. If more steps do not help, look "
                "at the traces for a second mode, and rule it out by a bound or a prior."
            )
        name = max(judged, key=lambda name: judged[name].tau)
        spans = len(self._chains[name]) / judged[name].tau
        if spans < TIMES_NEEDED:
            failures.append(
                f"After {self.steps:,} steps the draws of {name} span {math.floor(spans)} of the "
                f"{TIMES_NEEDED} autocorrelation times that are needed. Raise max_steps, or give "
                "priors to what the data do not determine."
            )
        return tuple(failures)

    @functools.cached_property
    def _on_moments(self) -> list[Doubt]:
        doubts = []
        for name, chain in self._shown.items():
            if share := np.mean(~np.isfinite(chain)):
                finding = f"{name} is infinite or undefined at {share:.2%} of the draws."
                doubts.append(Doubt("moments", finding, subject=name))
                continue
            squares = np.sort((chain - np.median(chain)).ravel() ** 2)
            if squares[-(chain.size // 1000 + 1) :].sum() > squares.sum() / 3:
                finding = f"{name} has so long a tail that a few draws set its mean and sd."
                advice = "Quote its median and interval instead."
                doubts.append(Doubt("moments", finding, advice, name))
        return doubts

    def _on_stuck_walkers(self) -> list[str]:
        if self.particles and (rows := stuck_for(self._points[self._kept])):
            return [
                f"A walker stuck at one point for {rows * self._thin:,} steps, as it does after a "
                f"lucky estimate of the likelihood. Give particles={4 * self.particles}, or raise "
                "max_steps."
            ]
        faults = ("never moved after the warm-up", "kept apart from the rest, as in a second mode")
        return [
            f"{flags.sum()} of {flags.size} walkers {fault}. Look at the traces. If more steps do "
            "not free them, narrow the bounds or the priors."
            for flags, fault in zip(self._stuck, faults, strict=True)
            if flags.any()
        ]

    def _quantiles(self, name: str, level: float) -> tuple[float, float]:
        if not self.converged:
            return math.nan, math.nan
        with np.errstate(invalid="ignore"):
            low, high = np.quantile(self._chains[name], [(1 - level) / 2, (1 + level) / 2])
        return float(low), float(high)

    def _frame(self, names: list[str]) -> pd.DataFrame:
        rows = pd.RangeIndex(self._log_density[self._kept].size)
        frame = pd.DataFrame({name: self._chains[name].flatten() for name in names}, rows)
        frame.attrs["converged"] = self.converged
        return frame

    @property
    def _heading(self) -> str:
        problem = self.problem
        method = f"particle MCMC with {self.particles:,} particles" if self.particles else "MCMC"
        return (
            f"{problem.title or problem.model.name}, by {problem.solver} and {method}\n{self._run}"
        )

    @property
    def _run(self) -> str:
        steps = (
            f"after {self.steps:,} steps of {self.ensembles} ensembles of {self.walkers} walkers"
        )
        if not self.converged:
            return (
                f"NOT CONVERGED {steps}. These numbers describe the run so far, not the posterior."
            )
        if (sigma := self.sigma) is None:
            return f"Converged {steps}."
        noise = f"The noise has a standard deviation of about {number(sigma.mean(), 3)}"
        return f"Converged {steps}. {noise}."

    @property
    def _tables(self) -> tuple[pd.DataFrame, ...]:
        rows = []
        for name, mean, sd, low, high, ess, r_hat, *_ in self.table.itertuples(index=False):
            ends = [with_uncertainty(end, sd)[0] for end in (low, high)]
            checks = ("-", "-") if math.isnan(ess) else (f"{ess:,.0f}", f"{r_hat:.3f}")
            rows.append((name, *with_uncertainty(mean, sd), *ends, *checks))
        table = pd.DataFrame(rows, columns=["name", "mean", "sd", "2.5%", "97.5%", "ESS", "R-hat"])
        return (table if self.converged else table.drop(columns=["2.5%", "97.5%"]),) * bool(rows)

    @property
    def _notes(self) -> tuple[str, ...]:
        return self.fit._on_curves

    @property
    def _conclusions(self) -> tuple[str, ...]:
        if not self.converged:
            return ("The run did not converge, so it gives no intervals.",)
        found = {name: (chain.mean(), self.interval(name)) for name, chain in self._shown.items()}
        return (f"95% credible intervals: {in_words(found)}.",)

    @property
    def _failure(self) -> str:
        return "" if self.converged else "The chains did not converge. Do not use their draws."
