"""What the name of a column or a label hints at, and what it plainly says."""

import keyword
import re
from collections.abc import Collection
from typing import Any

TIME = "day week month year hour time"
_WORDS = {
    "day": "day days jour jours dia día tag",
    "week": "week weeks absweek epiweek isoweek wk semaine semana woche wochen kw",
    "month": "month months mois mes monat",
    "year": "year years yr année annee año ano jahr",
    "hour": "hour hours h hr hrs minute minutes",
    "time": "t time biweek fortnight generation period step temps zeit",
    "when": "date datum id index elapsed since epi onset report notification diagnosis",
    "start": "start starting begin beginning beginn commencing from début debut inicio",
    "end": "end ends ending ended ende",
    "onset": "onset onsets symptom symptoms",
    "birth": "birth born dob birthdate birthday naissance nacimiento geburtsdatum",
    "cases": "case cases cas casi casos fälle falle faelle incidence confirmed infections "
    "notifications reported positive positives positivi",
    "count": "count counts n number value reports",
    "prevalence": "i bed active prevalence ill sick infected infectious hospitalised hospitalized",
    "signal": "wastewater sewage viral viruslast copies gc rna",
    "measure": "load conc concentration",
    "assay": "virus gene sars cov mean per l ml",
    "deaths": "death deaths dead died mort décès deceduti fallecidos todesfälle",
    "aside": "birth births naissances nacimientos geburten recovered tests tested temperature "
    "humidity rainfall",
    "blank": "blank blanks background",
    "cumulative": "cum cumul cumulative cumulated cumsum ytd",
    "total": "total totale tot all sum",
    "prey": "prey hare hares rabbit rabbits moose",
    "predator": "predator predators lynx fox foxes wolf wolves",
    "size": "population pop size cells density biomass abundance individuals volume od yeast "
    "bacteria absorbance",
    "rate": "rate per percent pct attack lethality ratio",
    "label": "id nr code row index age lat lon latitude longitude",
    "person": "case cas patient",
    "filler": "new newly daily weekly number no nr of in",
}
_KNOWN = {word for words in _WORDS.values() for word in words.split() if len(word) > 2}
# "New" as in new cases, and not as in New York or Newcastle.
_NEW = re.compile(
    r"(?<![a-z])(?:new|nuovi|nuevos|nouveaux|neue)"
    r"(?=[\W\d_]*(?:$|ly|cas|fäll|conf|infect|ill|sick|pos|rep|notif|diag|adm|hosp|death))"
)


def hints(name: object, meanings: str) -> bool:
    """Whether any word of the name has one of the meanings. The values must bear that out."""
    is_new = "cases" in meanings and says_new(name)
    return is_new or not _words(name).isdisjoint(_having(meanings))


def says(name: object, meanings: str, beside: str = "") -> bool:
    """Whether the whole name has one of the meanings, with no word but those that go `beside`."""
    return hints(name, meanings) and _words(name) <= _having(f"{meanings} {beside} filler")


def _having(meanings: str) -> set[str]:
    return {word for meaning in meanings.split() for word in _WORDS[meaning].split()}


def _words(name: object) -> set[str]:
    text = re.sub(r"per[\W_]*(day|week|month)\b", "daily", str(name).casefold())
    # "Number of cases" is a count, but "case number" is a label.
    text = re.sub(r"(?<!cases)[\W_]+(no|number)\W*$", " id", text).replace("%", " percent ")
    # H1 is a well and N1 a gene, but "time (h)" has a unit.
    text = re.sub(r"\b[htn]\d+", "other", re.sub(r"time[\W_]+(h|min)\b", "hour", text))
    listed, words = re.findall(r"[^\W\d_]+", text), set()
    # A letter after a word is a label, as in Region I.
    for word in {*listed[:1], *(word for word in listed if len(word) > 1)}:
        halves = [{word[:cut], word[cut:]} for cut in range(min(len(word), 20))]
        words |= {word} if word in _KNOWN else next((h for h in halves if h <= _KNOWN), {word})
    return words


def says_new(name: object) -> bool:
    return _NEW.search(str(name).casefold()) is not None


def says_cases(name: object) -> bool:
    """Whether the name says cases, and nothing of which ones or where."""
    return says(name, "cases onset", "count cumulative total day week")


def hints_size(name: object) -> bool:
    return hints(name, "size prey predator") and not hints(name, "cases prevalence signal measure")


def prey_and_predator(names: Collection[Any]) -> list[str]:
    """The two names in that order, if there is just one of each."""
    pair = [[str(name) for name in names if hints(name, role)] for role in ("prey", "predator")]
    return [one[0] for one in pair] if all(len(one) == 1 for one in pair) else []


def in_expression(name: object) -> str:
    """The name as an expression of columns spells it."""
    is_plain = re.fullmatch(r"[A-Za-z]\w*", str(name)) and not keyword.iskeyword(str(name))
    return str(name) if is_plain and name != "pi" else f"`{name}`"
