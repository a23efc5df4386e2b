"""What the name of a column suggests that it holds."""

import keyword
import re

_WORDS = {
    "day": "day days jour jours dia día tag",
    "week": "week weeks absweek epiweek isoweek wk semaine semana woche kw",
    "month": "month months mois mes monat",
    "year": "year years yr année annee año ano jahr",
    "time": "t time hour hours h minute minutes biweek fortnight generation period step temps zeit",
    "onset": "onset onsets symptom symptoms",
    "birth": "birth born dob birthdate birthday naissance nacimiento geburtsdatum",
    "cases": "case cases cas casi casos fälle falle faelle count counts n value incidence "
    "confirmed infections notifications reports reported positive positives positivi",
    "prevalence": "i bed active prevalence ill sick infected infectious hospitalised hospitalized",
    "deaths": "death deaths dead died mort décès deceduti fallecidos todesfälle",
    "births": "birth births naissances nacimientos geburten",
    "filler": "new newly daily weekly number no of per day week",
    "cumulative": "cum cumul cumulative cumulated cumsum",
    "total": "total totale tot all sum",
    "prey": "prey hare hares rabbit rabbits moose",
    "predator": "predator predators lynx fox foxes wolf wolves",
    "size": "population pop size cells density biomass abundance individuals volume od yeast "
    "bacteria",
    "other": "id no nr number code row index age rate per percent pct attack lethality ratio "
    "lat lon latitude longitude temperature tests tested recovered",
}
# "New" as in new cases, and not as in New York or Newcastle.
_NEW = re.compile(
    r"(?<![a-z])(?:new|nuovi|nuevos|nouveaux|neue)"
    r"(?=[\W\d_]*(?:$|ly|cas|fäll|conf|infect|ill|sick|pos|rep|notif|diag|adm|hosp|death))"
)


def says_new(name: object) -> bool:
    return _NEW.search(str(name).casefold()) is not None


def suggests(name: object, *meanings: str) -> bool:
    """Whether a word of the name has one of the meanings."""
    listed = re.findall(r"[^\W\d_]+", str(name).casefold())
    # A letter after a word is a label, as in Region I.
    words = {*listed[:1], *(word for word in listed if len(word) > 1)}
    if "cases" in meanings and says_new(name):
        return True
    # "Number of cases" and "cases per week" are counts, but "case number" is a label.
    if "cases" in words:
        words -= {"number", "no"} | ({"per"} if words & {"day", "week"} else set())
    return any(words & set(_WORDS[meaning].split()) for meaning in meanings)


def is_time_name(name: object) -> bool:
    timely = suggests(name, "day", "week", "month", "year", "time", "onset")
    return timely and not suggests(name, "cases", "deaths", "other")


def only_cases(name: str) -> bool:
    """Whether the name says cases, and nothing of which ones or where."""
    plain = " ".join([_WORDS[key] for key in ("cases", "cumulative", "total", "onset", "filler")])
    return set(re.findall(r"[^\W\d_]+", name.casefold())) <= set(plain.split())


def in_expression(name: object) -> str:
    """The name as an expression of columns spells it."""
    is_plain = re.fullmatch(r"[A-Za-z]\w*", str(name)) and not keyword.iskeyword(str(name))
    return str(name) if is_plain and name != "pi" else f"`{name}`"
