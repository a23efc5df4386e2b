"""Small SBML models with events, drawn at random, and a reading of SBML's rules in fractions.

x and y move in straight lines, u, v and due change only by events, and the species A decays. Every
trigger is linear between events, so the moments at which it can turn are known exactly.
"""

import math
import random
import re
from fractions import Fraction
from typing import NamedTuple

import libsbml

TIMES = (0, 1, 2, 3, 4, 5, 6)
START = {"x": 0, "y": 3, "u": 0, "v": 1, "due": 2, "A": 8}
_JUST_AFTER = Fraction(1, 10**12)
_OF_TIME = (
    "time - 0",
    "time - 1",
    "time - 2",
    "time - 3",
    "time - 7 / 2",
    "time - on",
)
_OF_TIME += ("time - due", "2 - time", "time / 3 - 1", "rem(time, 2) - 1", "rem(time, 2) - 0")
_OF_LINES = ("x - 0", "x - 137 / 100", "x - 271 / 100", "y - 183 / 100", "x - y - 31 / 100")
_OF_LEVELS = ("u - 0", "u - 1", "v - 2", "u - v")
_VALUES = {
    "x": ("-1", "x - 2", "y / 2"),
    "y": ("3", "y + 1", "time", "x + v"),
    "u": ("0", "1", "u + 1", "v"),
    "v": ("2", "u", "2 * v", "v + 1"),
    "due": ("due + 2", "due + 3 / 2"),
    "A": ("A + 4", "A / 2", "5 + v"),
}


class Event(NamedTuple):
    """The trigger joins its `tests`, each a difference and how that compares with zero."""

    tests: list
    join: str
    values: dict
    initial: bool
    persistent: bool
    early: bool
    delay: str | None

    @property
    def trigger(self):
        parts = [f" {op} ".join(difference.rsplit(" - ", 1)) for difference, op in self.tests]
        return f" {self.join} ".join(f"({part})" for part in parts)


class Unsettled(Exception):
    """The events never stop, or rounding would decide between two of them."""


def draw(rng):
    """Two to four events. They often share a test, so that they happen together."""

    def test():
        kind = rng.choice([_OF_TIME, _OF_TIME, _OF_LINES, _OF_LEVELS])
        equalities = ["==", "!="] if kind is not _OF_LINES or rng.random() < 0.1 else []
        return rng.choice(kind), rng.choice([">", ">", ">=", ">=", "<", "<=", *equalities])

    shared = test()
    return [
        Event(
            [shared if rng.random() < 0.4 else test() for _ in range(rng.choice([1, 1, 2]))],
            rng.choice(["&&", "||"]),
            {name: rng.choice(_VALUES[name]) for name in rng.sample([*_VALUES], rng.randint(1, 2))},
            *(rng.random() < 0.5 for _ in range(3)),
            rng.choices([None, "0", "1"], [80, 19, 1])[0],
        )
        for _ in range(rng.randint(2, 4))
    ]


def _value(text, state):
    exact = re.sub(r"\d+", r"F(\g<0>)", text)
    return eval(exact, {"F": Fraction, "on": 1, "rem": lambda a, b: a % b}, state)


def _holds(event, state):
    found = (_value(f"({difference}) {op} 0", state) for difference, op in event.tests)
    return all(found) if event.join == "&&" else any(found)


def _moved(state, span):
    lines = {"x": state["x"] + span, "y": state["y"] - span / 2, "time": state["time"] + span}
    return state | lines | {"A": state["A"] * math.exp(-span / 4)}


def _next_moment(events, state):
    """The next whole time, or the first root of a difference before it."""
    roots = {"": math.floor(state["time"]) + 1 - state["time"]}
    for difference in {difference for event in events for difference, _ in event.tests}:
        now, soon = (_value(difference, at) for at in (state, _moved(state, _JUST_AFTER)))
        if now != soon and (root := _JUST_AFTER * now / (now - soon)) > 0:
            roots[difference] = root
    span = min(roots.values())
    close = [difference for difference, root in roots.items() if root - span < 1e-6]
    # At a line's root, > and <= turn at another instant than >= and <, which no solver tells apart.
    sides = {op in (">", "<=") for event in events for one, op in event.tests if one in close}
    if (len(close) > 1 or len(sides) > 1 or span < 1e-6) and set(close) & set(_OF_LINES):
        raise Unsettled
    return span


def expected(events, choose=min):
    """By time, the value of each name in START, and how many events happened.

    SBML leaves open which of the waiting events goes first. `choose` picks its index.
    """
    state = {name: Fraction(value) for name, value in START.items()} | {"time": Fraction(0)}
    held, rows, count = [event.initial for event in events], [], 0

    def settle():
        nonlocal count
        waiting = []
        while True:
            for at, event in enumerate(events):
                holds = _holds(event, state)
                if holds and not held[at]:
                    waiting.append((at, dict(state)))
                elif not holds and not event.persistent:
                    waiting = [one for one in waiting if one[0] != at]
                held[at] = holds
            if not waiting:
                return
            if (count := count + 1) > 40:
                raise Unsettled
            indices = [at for at, _ in waiting]
            at, then = waiting.pop(indices.index(choose(indices)))
            known = then if events[at].early else dict(state)
            state.update({name: _value(new, known) for name, new in events[at].values.items()})

    while True:
        settle()
        if state["time"] in TIMES:
            rows.append([float(state[name]) for name in START])
        if len(rows) == len(TIMES):
            return rows, count
        state = _moved(state, _JUST_AFTER)
        settle()
        state = _moved(state, _next_moment(events, state))


def models(seed, in_any_order=False):
    """Endless events with their rows. At least one happens, and if asked their order is free."""
    rng = random.Random(seed)
    while True:
        events = draw(rng)
        try:
            rows, count = expected(events)
            orders = [max, *[random.Random(0).choice] * 12] if in_any_order else []
            if count and all(expected(events, choose)[0] == rows for choose in orders):
                yield events, rows
        except Unsettled:
            continue


def sbml(events):
    document, parse = libsbml.SBMLDocument(3, 2), libsbml.parseL3Formula
    model = document.createModel()

    def made(element, **attributes):
        for name, value in attributes.items():
            getattr(element, f"set{name}")(value)
        return element

    made(model.createCompartment(), Id="c", Size=1, Constant=True)
    flags = dict.fromkeys(["Constant", "BoundaryCondition", "HasOnlySubstanceUnits"], False)
    made(model.createSpecies(), Id="A", Compartment="c", InitialConcentration=START["A"], **flags)
    for name, value in {**START, "on": 1}.items():
        if name != "A":
            made(model.createParameter(), Id=name, Value=value, Constant=name == "on")
    made(model.createRateRule(), Variable="x", Math=parse("1"))
    made(model.createRateRule(), Variable="y", Math=parse("-1 / 2"))
    decay = made(model.createReaction(), Id="decay", Reversible=False)
    made(decay.createReactant(), Species="A", Stoichiometry=1, Constant=True)
    decay.createKineticLaw().setMath(parse("A / 4"))
    for at, one in enumerate(events):
        event = made(model.createEvent(), Id=f"e{at}", UseValuesFromTriggerTime=one.early)
        options = {"InitialValue": one.initial, "Persistent": one.persistent}
        made(event.createTrigger(), Math=parse(one.trigger), **options)
        if one.delay:
            event.createDelay().setMath(parse(one.delay))
        for name, new in one.values.items():
            made(event.createEventAssignment(), Variable=name, Math=parse(new))
    return libsbml.writeSBMLToString(document)


def written(events, folder):
    """The YAML file of a problem that observes each name in START at each of TIMES."""
    tables = {
        "parameter": ["parameterId nominalValue estimate"],
        "observable": ["observableId observableFormula noiseFormula"]
        + [f"{name}_seen {name} 1" for name in START],
        "measurement": ["observableId time measurement"]
        + [f"{name}_seen {time} 0" for name in START for time in TIMES],
    }
    lines = ["format_version: 2.0.0", "model_files: {m: {language: sbml, location: m.xml}}"]
    for kind, rows in tables.items():
        (folder / f"{kind}.tsv").write_text("\n".join(rows).replace(" ", "\t"))
        lines.append(f"{kind}_files: [{kind}.tsv]")
    (folder / "m.xml").write_text(sbml(events))
    (folder / "p.yaml").write_text("\n".join(lines))
    return folder / "p.yaml"


def predicted(problem):
    """Laid out as by `expected`."""
    return problem.predict()["predicted"].to_numpy().reshape(len(START), len(TIMES)).T
