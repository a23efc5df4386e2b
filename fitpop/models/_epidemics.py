"""Epidemics in a well-mixed population of size N. With N = 1 the states are fractions."""

from collections.abc import Iterable, Sequence

from fitpop._core import limits
from fitpop._core.errors import SettingError, shorten, whole_number
from fitpop.model import Example, Expression, Model
from fitpop.models._generations import matching

_INFECTION = {"infection": "S -> I: beta * S * I / N"}
_RATES = {"beta": 0.8, "gamma": 0.2, "N": 1000}
_R0 = {"R0": "beta / gamma"}


def si() -> Model:
    """Infection for life.

    S′ = −βSI/N,  I′ = βSI/N
    """
    return Model(
        ["S", "I"],
        _INFECTION,
        example=Example({"beta": 0.8, "N": 1000}, _outbreak("I"), 20),
        name="si",
    )


def sis() -> Model:
    """Infection that leaves no immunity.

    S′ = −βSI/N + γI,  I′ = βSI/N − γI
    """
    return Model(
        ["S", "I"],
        _INFECTION | {"recovery": "I -> S: gamma * I"},
        derived=_R0,
        example=Example({**_RATES}, _outbreak("I"), 30),
        name="sis",
    )


def sir() -> Model:
    """Infection that leaves lasting immunity.

    S′ = −βSI/N,  I′ = βSI/N − γI,  R′ = γI
    """
    return Model(
        ["S", "I", "R"],
        _INFECTION | {"recovery": "I -> R: gamma * I"},
        derived=_R0,
        example=Example({**_RATES}, _outbreak("I", "R"), 50),
        name="sir",
    )


def sirs(stages: int = 1) -> Model:
    """Immunity that wanes, after 1/ω on average.

    S′ = −βSI/N + ωR,  I′ = βSI/N − γI,  R′ = γI − ωR

    Args:
        stages: With n > 1, immunity passes through R1 … Rn and leaves each at nω. Its length
            then approaches a fixed delay, which sustains waves.
    """
    count = whole_number("stages", stages, most=limits.STATES - 2)
    return Model(
        ["S", "I", "R"],
        _INFECTION | {"recovery": "I -> R: gamma * I", "waning": "R -> S: omega * R"},
        stages={"R": count} if count > 1 else {},
        derived=_R0,
        example=Example(_RATES | {"omega": 0.02}, _outbreak("I", "R"), 300),
        name="sirs",
    )


def seir(generation_interval: tuple[float, float] | None = None) -> Model:
    """Infection with a latent period, of 1/σ on average.

    S′ = −βSI/N,  E′ = βSI/N − σE,  I′ = σE − γI,  R′ = γI

    Args:
        generation_interval: The mean and the sd of the time from one infection to those that it
            causes. E and I get stages, and `sigma` and `gamma` defaults, that give it those two
            and a shape close to the gamma law's. Rt then follows from the growth of the counts.
    """
    stages, rates = ({}, {}) if generation_interval is None else matching(generation_interval)
    params = {name: one for name, one in (_RATES | {"sigma": 0.25}).items() if name not in rates}
    return Model(
        ["S", "E", "I", "R"],
        {
            "infection": "S -> E: beta * S * I / N",
            "onset": "E -> I: sigma * E",
            "recovery": "I -> R: gamma * I",
        },
        stages=stages,
        derived=_R0,
        defaults=rates,
        example=Example(params, _outbreak("I", "E", "R"), 80),
        name="seir",
    )


def sir_demography() -> Model:
    """SIR with births and deaths, which balance.

    S′ = μN − βSI/N − μS,  I′ = βSI/N − (γ + μ)I,  R′ = γI − μR

    The Mickens scheme uses the denominator function φ = (exp(μh) − 1)/μ.
    """
    return Model(
        ["S", "I", "R"],
        _INFECTION
        | {"recovery": "I -> R: gamma * I", "birth": "-> S: mu * N"}
        | {f"death_{state}": f"{state} ->: mu * {state}" for state in "SIR"},
        derived={"R0": "beta / (gamma + mu)"},
        phi="expm1(mu * h) / mu if abs(mu * h) > 1e-8 else h * (1 + mu * h / 2)",
        example=Example(_RATES | {"gamma": 0.4, "mu": 0.01}, _outbreak("I", "R"), 1000),
        name="sir_demography",
    )


def staged_sir(
    infectivity: Sequence[float | str] = (0.25, 1, 0.05),
    exit_rates: Sequence[float | str] | None = None,
) -> Model:
    """SIR with stages of infection I1 … In that differ in infectivity.

    S′ = −λS,  I1′ = λS − k₁I1,  Ij′ = kⱼ₋₁Ij₋₁ − kⱼIj,  R′ = kₙIn,  where λ = β Σ wⱼIj / N

    Args:
        infectivity: The weight w of each stage. A text, such as "w1", is an expression of
            parameters, which can then be swept or fitted.
        exit_rates: The rate k at which each stage is left, in the same form. By default nγ,
            so that an infection lasts 1/γ on average.
    """
    weights = _factors("infectivity", infectivity)
    count = len(weights)
    exits = (
        [f"{count} * gamma"] * count if exit_rates is None else _factors("exit_rates", exit_rates)
    )
    if len(exits) != count:
        raise SettingError(f"There are {count} stages, but {len(exits)} exit_rates. Give one each.")
    stages = [f"I{at + 1}" for at in range(count)]
    force = " + ".join(f"{w} * {stage}" for w, stage in zip(weights, stages, strict=True))
    exposure = " + ".join(f"{w} / ({k})" for w, k in zip(weights, exits, strict=True))
    flows = {"infection": f"S -> I1: beta * S * ({force}) / N"}
    for at, (here, there, rate) in enumerate(zip(stages, [*stages[1:], "R"], exits, strict=True)):
        name = "recovery" if there == "R" else f"progression_{at + 1}"
        flows[name] = f"{here} -> {there}: {rate} * {here}"
    states = ["S", *stages, "R"]
    # Parameters that the caller named have no example value.
    names = Model(states, flows).parameters
    params = {name: _RATES[name] for name in names if name in _RATES}
    return Model(
        states,
        flows,
        stages={"I": count},
        derived={"R0": f"beta * ({exposure})"},
        example=Example(params, _outbreak(*stages, "R"), 80),
        name="staged_sir",
    )


def _outbreak(first_case: str, *empty: str) -> dict[str, float | str]:
    """One in a thousand infected, so that an example runs with any N."""
    return {"S": "0.999 * N", first_case: "0.001 * N", **dict.fromkeys(empty, 0)}


def _factors(what: str, entries: Sequence[float | str]) -> list[str]:
    """Numbers or expressions, as texts that are safe to multiply."""
    listed = [] if isinstance(entries, str) or not isinstance(entries, Iterable) else list(entries)
    if not listed:
        raise SettingError(f"{what} must be a list with an entry a stage, not {shorten(entries)}.")
    factors = []
    for entry in listed:
        expression = Expression.parse(entry, f"an entry of {what}")
        if not expression.names and expression.evaluate({}) < 0:
            raise SettingError(f"{what} holds {expression.text}. It cannot be negative.")
        factors.append(f"({expression.text})" if expression.tree.args else expression.text)
    return factors
