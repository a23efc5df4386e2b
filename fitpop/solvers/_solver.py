"""What every solver is."""

import abc
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

from fitpop._core.advice import Text
from fitpop._core.arrays import Floats
from fitpop._core.calendar import NO_DATES, Calendar
from fitpop._core.doubts import Doubt
from fitpop._core.errors import positive_number
from fitpop.model import Expression, Model
from fitpop.parameters import Pieces
from fitpop.solvers._schedule.grids import shortened_steps

# Follows an error in the initial states of a run. Python needs no such hint.
SET_INITIAL = Text("", " Set each state with --initial.")
CHATTERING = (
    "chatters: events keep setting one another off. Have each leave the others' conditions false."
)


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
    is_ensemble: bool = False
    replicates: int | None = None
    seed: int | None = None
    executor: Executor | None = None
    calendar: Calendar = NO_DATES
    # The parameters that change in time. Their columns of `params` are not used.
    curves: Mapping[str, Pieces] = field(default_factory=dict)
    # What the result offers by name: all of a fit's parameters, and its derived quantities.
    scalars: Mapping[str, Floats] = field(default_factory=dict)
    quantities: Mapping[str, Expression] = field(default_factory=dict)
    doubts: tuple[Doubt, ...] = ()
    # Whether a stochastic run continues another, so that a condition that holds sets off no event.
    resumes: bool = False
    # Whether each stochastic run rounds the initial states, as those of a fit are seldom whole.
    rounds: bool = False


class Solver(abc.ABC):
    """A way to run a model forward in time."""

    def __post_init__(self) -> None:
        if hasattr(self, "step"):
            step = positive_number(f"The step of {type(self).__name__}", self.step)
            object.__setattr__(self, "step", step)

    def __repr__(self) -> str:
        """The call that makes it, without the arguments that are at their defaults."""
        own = fields(self)  # type: ignore[arg-type]
        given = {f.name: value for f in own if (value := getattr(self, f.name)) != f.default}
        step = [f"{given.pop('step'):g}"] if "step" in given else []
        if "stop_at" in given:
            given["stop_at"] = list(given.pop("stop_at"))
        named = (f"{name}={value!r}" for name, value in given.items())
        return f"{type(self).__name__}({', '.join([*step, *named])})"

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
