"""Doubts as data: what each is about, what to do, and which later results inherit it."""

import contextlib
import enum
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from typing import Any, Self

from fitpop._core.advice import Text, for_command, join
from fitpop._core.errors import FitpopWarning


class Heir(enum.Flag):
    """What can be made from a result."""

    RUN = enum.auto()  # A simulation or an analysis at the estimates.
    INTERVAL = enum.auto()  # A profile or a bootstrap.
    POSTERIOR = enum.auto()
    BAND = enum.auto()  # A forecast, or a quantity over time.
    RANKING = enum.auto()  # A comparison of models.
    BACKTEST = enum.auto()


_ALL, _NONE = ~Heir(0), Heir(0)
_UNCERTAINTY = Heir.INTERVAL | Heir.POSTERIOR | Heir.BAND
# By code, who inherits a doubt. One whose code is not here stays with its own result.
HEIRS = {
    "data": _ALL & ~Heir.RUN,
    "set-up": _ALL & ~Heir.RUN,
    "unconverged": Heir.RUN,
    "undescribed": _ALL,
    "local-optimum": _UNCERTAINTY | Heir.RANKING,
    "bound": Heir.BAND,
    "no-spread": Heir.BAND,
    "confounded": Heir.BAND,
    "step": Heir.INTERVAL | Heir.BAND,  # A posterior and a ranking have doubts of their own on it.
    "approximation": _UNCERTAINTY | Heir.RANKING,
    "residuals": _UNCERTAINTY,
    "noise-size": _UNCERTAINTY,
    "process-noise": _UNCERTAINTY,
    "few-values": Heir.BAND,
    "few-draws": Heir.BAND,
    "prior": Heir.INTERVAL | Heir.BAND | Heir.RANKING,
    "refits": Heir.BAND,
    "chains": Heir.BAND,
    "tails": Heir.BAND,
    # From a file of a release that kept no codes.
    "stored": Heir.BAND,
}


class Doubt(Text):
    """A reason not to trust a result. As a string it is the finding, and then the advice.

    Attributes:
        code: Its kind, such as "bound".
        subject: The parameters, series or groups that it is about.
    """

    code: str
    finding: Text
    advice: Text
    subject: tuple[str, ...]

    def __new__(
        cls, code: str, finding: str, advice: str = "", subject: str | Iterable[str] = ()
    ) -> Self:
        doubt = super().__new__(cls, join(" ", filter(None, [finding, advice])))
        doubt.code, doubt.finding, doubt.advice = code, Text(finding), Text(advice)
        doubt.subject = (subject,) if isinstance(subject, str) else tuple(map(str, subject))
        return doubt

    def __reduce__(self) -> tuple[Any, ...]:
        return Doubt, (self.code, self.finding, self.advice, self.subject)

    @property
    def heirs(self) -> Heir:
        return HEIRS.get(self.code, _NONE)

    def after(self, opening: str, subject: Iterable[str] = ()) -> "Doubt":
        """The same doubt, with words before it that say where it arose."""
        return Doubt(self.code, opening + self.finding, self.advice, (*subject, *self.subject))

    def to_dict(self) -> dict[str, Any]:
        """As plain values. `command` has the finding and the advice for the command line."""
        texts = {"finding": str(self.finding), "advice": str(self.advice)}
        command = {key: for_command(getattr(self, key)) for key in texts}
        return {"code": self.code, "subject": list(self.subject), **texts, "command": command}

    @classmethod
    def from_dict(cls, stored: str | Mapping[str, Any]) -> "Doubt":
        if isinstance(stored, str):
            return cls("stored", stored)
        finding, advice = (Text(stored[k], stored["command"][k]) for k in ("finding", "advice"))
        return cls(stored["code"], finding, advice, stored["subject"])


def unique(*doubts: Iterable[Doubt]) -> tuple[Doubt, ...]:
    return tuple(dict.fromkeys(one for each in doubts for one in each))


def inherited(doubts: Iterable[Doubt], heir: Heir) -> tuple[Doubt, ...]:
    return tuple(one for one in doubts if heir & one.heirs)


def by_groups(doubts: Mapping[str, Sequence[Doubt]], most: int = 3) -> tuple[Doubt, ...]:
    """Each doubt once, after the groups that it is about unless that is all of them."""
    about: dict[Doubt, list[str]] = {}
    for label, own in doubts.items():
        for doubt in unique(own):
            about.setdefault(doubt, []).append(label)
    general = [doubt for doubt, labels in about.items() if len(labels) == len(doubts)]
    special = [(doubt, labels) for doubt, labels in about.items() if len(labels) < len(doubts)]
    shown = [
        doubt.after(f"In {named_groups(labels)}: ", labels) for doubt, labels in special[:most]
    ]
    if rest := list(dict.fromkeys(label for _, labels in special[most:] for label in labels)):
        finding = f"There are further doubts of this sort in {named_groups(rest)}."
        shown.append(Doubt(special[most][0].code, finding, subject=rest))
    return (*general, *shown)


def named_groups(labels: Sequence[str]) -> str:
    more = f" and {len(labels) - 5:,} more" if len(labels) > 5 else ""
    return f"group{'s' * (len(labels) > 1)} {', '.join(map(repr, labels[:5]))}{more}"


_collected: ContextVar[list[Doubt] | None] = ContextVar("collected", default=None)


def warn(doubts: Iterable[Doubt]) -> None:
    """Raise each doubt as a warning that points at the caller of a public function."""
    collected = _collected.get()
    for doubt in doubts:
        if collected is None:
            warnings.warn(doubt, FitpopWarning, stacklevel=3)
        elif doubt not in collected:
            collected.append(doubt)


@contextlib.contextmanager
def collect_warnings(doubts: list[Doubt]) -> Iterator[None]:
    """Add this thread's doubts to `doubts`, in place of raising them.

    `warnings.catch_warnings` would take those of every other thread too.
    """
    token = _collected.set(doubts)
    try:
        yield
    finally:
        _collected.reset(token)
