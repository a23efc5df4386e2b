"""A declaration with indices, written out as one with a plain name for each stratum."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from fitpop._core.errors import ModelError, shorten, unknown_name
from fitpop.model._event import Event
from fitpop.model._flow import read_route
from fitpop.model._parser import BRACKET, subscripts
from fitpop.model._strata import Binding, Strata, bare_replaced, bound, entry_name, split_entry

_Entries = Iterator[tuple[str, Any]]
_INCIDENCE = re.compile(rf"\bincidence\s*\(\s*(?:`([^`]+)`|(\w+)({BRACKET})?)\s*\)")


def expanded(strata: Strata, what: str, declared: Mapping[str, Any]) -> dict[str, Any]:
    """The flows, equations, events or derived quantities. Expanding again changes nothing."""
    if not strata:
        return dict(declared)
    written: dict[str, Any] = {}
    for key, value in declared.items():
        for name, one in _EXPANSIONS[what](strata, key, value):
            if name in written:
                raise ModelError(f"{shorten(name)} is declared twice in {what}.")
            written[name] = one
    return written


def by_flow(strata: Strata, declared: Mapping[str, Any], flows: Iterable[str]) -> dict[str, Any]:
    """White noise for each flow. A name without an index stands for each of its strata."""
    names = list(flows)
    families = strata.families(names) if strata else {}
    written = {}
    for key, sigma in expanded(strata, "white_noise", declared).items():
        for flow in [key] if key in names else families.get(key, [key]):
            if flow not in names:
                raise ModelError(f"In white_noise: {unknown_name('flow', flow, names)}")
            if flow in written:
                raise ModelError(f"{shorten(flow)} is declared twice in white_noise.")
            written[flow] = sigma
    return written


def with_totals(strata: Strata, text: str, states: Iterable[str], flows: Iterable[str]) -> str:
    """The text with a state or an incidence that has no index as the total over its strata."""
    names = list(flows)

    def total_incidence(match: re.Match[str]) -> str:
        flow = match[1] or entry_name(match[2], subscripts(match[3]) if match[3] else ())
        parts = [flow] if flow in names else strata.families(names).get(flow, [flow])
        return f"({' + '.join(f'incidence(`{one}`)' for one in parts)})"

    totals = {base: f"({' + '.join(own)})" for base, own in strata.families(states).items()}
    return bare_replaced(_INCIDENCE.sub(total_incidence, text), totals)


def _each(strata: Strata, name: str, indices: Sequence[str]) -> Iterator[tuple[str, Binding]]:
    """The name takes the labels of those indices that it does not show itself."""
    base, own = split_entry(name)
    places = [*own, *(index for index in indices if index not in own)]
    for binding in strata.bindings([one for one in dict.fromkeys(places) if one in strata.labels]):
        yield entry_name(base, (binding.get(one, one) for one in places)), binding


def _flows(strata: Strata, name: str, text: Any) -> _Entries:
    read_route(name, text)
    route, _, rate = text.partition(":")
    where, found = f"flow {shorten(name)}", False
    for entry, binding in _each(strata, name, strata.indices_in(route)):
        written = f"{bound(route, binding)}:{strata.written_out(rate, where, binding)}"
        takes, gives = read_route(entry, written)
        # In S[a] -> S[b], a stratum has no flow to itself.
        if takes != gives:
            found = True
            yield entry, written
    if not found:
        yield name, text


def _formulas(strata: Strata, name: str, text: Any) -> _Entries:
    for entry, binding in _each(strata, name, ()):
        yield entry, strata.written_out(text, shorten(name), binding)


def _events(strata: Strata, name: str, event: Any) -> _Entries:
    """One event sets all strata at once, unless its time or condition has an index."""
    if not isinstance(event, Event):
        yield name, event
        return
    where = f"event {shorten(name)}"
    times = event.when if isinstance(event.when, tuple) else [event.when]
    texts = " ".join(strata.without_sums(one, where) for one in times if isinstance(one, str))
    for entry, outer in _each(strata, name, strata.indices_in(texts)):
        when = [strata.written_out(one, where, outer) for one in times]
        values: dict[str, Any] = {}
        for key, new in event.values.items():
            for state, inner in _each(strata, bound(key, outer), ()):
                if state in values:
                    raise ModelError(f"The {where} sets {state} twice.")
                values[state] = strata.written_out(new, where, {**outer, **inner})
        yield entry, Event(when if isinstance(event.when, tuple) else when[0], values)


_EXPANSIONS: dict[str, Callable[[Strata, str, Any], _Entries]] = {
    "flows": _flows,
    "equations": _formulas,
    "events": _events,
    "white_noise": _formulas,
    "derived": _formulas,
}
