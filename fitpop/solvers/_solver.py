"""What every solver is."""

import abc
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from fitpop._core.advice import Text
from fitpop._core.arrays import Floats
from fitpop._core.calendar import NO_DATES, Calendar
from fitpop._core.doubts import Doubt
from fitpop.model import Expression, Model
from fitpop.parameters import Pieces
from fitpop.solvers._schedule import shortened_steps

# Follows an error in the initial states of a run. Python needs no such hint.
SET_INITIAL = Text("", " Set each state with --initial.")


class Batch(NamedTuple):
    """The arguments of a deterministic driver, as `drivers.common.RUN` lays them out.

    The driver fills the output, and a row of the failures for each member that fails.
    """

    code: tuple[int, ...]
    stops: tuple[Any, ...]
    initial: Floats
    params: Floats
    out: Floats
    lowest: Floats
    failures: Floats


Integrator = Callable[[Batch], None]


@dataclass(frozen=True)
class Job:
    """A checked call of `simulate`. `params` and `initial` have a row for each member."""

    model: Model
    params: Floats
    initial: Floats
    times: Floats
    is_ensemble: bool
    replicates: int | None
    seed: int | None
    executor: Executor | None
    calendar: Calendar = NO_DATES
    # The parameters that change in time. Their columns of `params` are not used.
    curves: Mapping[str, Pieces] = field(default_factory=dict)
    # What the result offers by name: all of a fit's parameters, and its derived quantities.
    scalars: Mapping[str, Floats] = field(default_factory=dict)
    quantities: Mapping[str, Expression] = field(default_factory=dict)
    doubts: tuple[Doubt, ...] = ()
    # Whether a run by chance carries another on, so that a condition that holds sets off no event.
    resumes: bool = False
    # Whether each run by chance rounds the initial states, as those of a fit are seldom whole.
    rounds: bool = False


class Solver(abc.ABC):
    """A way to run a model forward in time."""

    @property
    def _step(self) -> float | None:
        return getattr(self, "step", None)

    def _doubts(self, stops: Floats) -> tuple[Doubt, ...]:
        """What a user should know about how the time between `stops` is covered."""
        return () if self._step is None else shortened_steps(stops, self._step)

    @abc.abstractmethod
    def _simulate(self, job: Job) -> Any:
        """The `Trajectory` of a job."""

    @abc.abstractmethod
    def _passed(self, job: Job, flows: tuple[str, ...], states: Floats) -> Floats:
        """By flow, member and time, what passed since the time before in the run of `states`."""
