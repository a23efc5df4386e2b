"""What the name of a column suggests that it holds."""

import re

_WORDS = {
    "day": "day days jour jours dia día tag",
    "week": "week weeks absweek epiweek isoweek wk semaine semana woche kw",
    "month": "month months mois mes monat",
    "year": "year years yr année annee año ano jahr",
    "time": "t time hour hours h minute minutes biweek fortnight generation period step temps zeit",
    "onset": "onset symptom symptoms",
    "cases": "case cases cas casos fälle falle faelle count counts n value incidence confirmed "
    "infections notifications reports reported positive positives new",
    "prevalence": "i bed active prevalence ill sick infected infectious hospitalised hospitalized",
    "deaths": "death deaths dead died mort décès",
    "cumulative": "cum cumul cumulative cumulated cumsum",
    "total": "total tot all sum",
    "prey": "prey hare hares rabbit rabbits moose",
    "predator": "predator predators lynx fox foxes wolf wolves",
    "size": "population pop size cells density biomass abundance od yeast bacteria",
    "other": "id no nr number code row index age rate per percent pct attack lethality ratio "
    "lat lon latitude longitude temperature tests tested recovered",
}


def suggests(name: object, *meanings: str) -> bool:
    """Whether a word of the name has one of the meanings."""
    words = set(re.findall(r"[^\W\d_]+", str(name).casefold()))
    # "Number of cases" and "cases per week" are counts, but "case number" is a label.
    if "cases" in words:
        words -= {"number", "no"} | ({"per"} if words & {"day", "week"} else set())
    return any(words & set(_WORDS[meaning].split()) for meaning in meanings)


def is_time_name(name: object) -> bool:
    timely = suggests(name, "day", "week", "month", "year", "time", "onset")
    return timely and not suggests(name, "cases", "deaths", "other")


def in_expression(name: object) -> str:
    """The name as an expression of columns spells it."""
    return str(name) if re.fullmatch(r"[a-z]+[_0-9]\w*", str(name)) else f"`{name}`"
