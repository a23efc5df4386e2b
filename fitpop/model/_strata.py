"""Indices and their labels, and a declaration written out with a name for each stratum."""

import itertools
import numbers
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence, Set
from typing import Any

from fitpop._core import limits
from fitpop._core.errors import ModelError, shorten, unknown_name, whole_number
from fitpop.model._event import Event
from fitpop.model._flow import read_route
from fitpop.model._parser import BRACKET, NAME, subscripts

# A label for each index.
_Binding = Mapping[str, str]
_Entries = Iterator[tuple[str, Any]]

_WORD = re.compile(rf"`[^`]+`|{BRACKET}|sum\s*\(|\w+|\s+|.")
_ENTRY = re.compile(rf"([^\[\]]+)({BRACKET})")
_LABEL = re.compile(r"(?!.*->)[^\s\[\],:`→'\"]([^\[\],:`→\n]*[^\s\[\],:`→'\"])?")
_OF_STAGE = " in stage "
_INCIDENCE = re.compile(rf"\bincidence\s*\(\s*(?:`([^`]+)`|(\w+)({BRACKET})?)\s*\)")


def split_entry(name: str) -> tuple[str, tuple[str, ...]]:
    """ "C[child,adult]" as "C" and its labels. Any other name has no labels."""
    match = _ENTRY.fullmatch(name)
    return (match[1], subscripts(match[2])) if match else (name, ())


def entry_name(base: str, labels: Iterable[str]) -> str:
    return f"{base}[{inside}]" if (inside := ",".join(labels)) else base


def bound(text: str, binding: _Binding) -> str:
    """The text with labels in place of indices. It must have no sums left."""
    return "".join(_bound_word(word, binding) for word in _WORD.findall(text))


def _bound_word(word: str, binding: _Binding) -> str:
    if word[0] != "[" or len(word) == 1:
        return word
    return entry_name("", (binding.get(one, one) for one in subscripts(word)))


def bare_replaced(text: str, replacements: Mapping[str, str]) -> str:
    """The text with these names replaced where they have no index and are not called."""
    words = [*_WORD.findall(text), " "]
    return "".join(
        word if after[0] in "[(" else replacements.get(word, word)
        for word, after in itertools.pairwise(words)
    )


class Strata:
    """The `labels` that each index runs over. Without any, every text stays as it is.

    Attributes:
        stages: For each state that has several, their names, which take its labels.
    """

    def __init__(self, declared: Mapping[str, Any], stages: Mapping[str, Any]) -> None:
        self.stages = {
            state: self.numbered(state, int(count))
            for state, count in stages.items()
            if whole_number(f"The number of stages of {state}", count, most=limits.STATES) > 1
        }
        self._wholes = {one: state for state, own in self.stages.items() for one in own}
        self.labels = {index: _checked_labels(index, one) for index, one in declared.items()}
        self._all = {label for labels in self.labels.values() for label in labels}
        for index in self._all.intersection(self.labels):
            raise ModelError(f"{index!r} is both an index and a label in strata. Rename the index.")
        for (a, first), (b, second) in itertools.combinations(self.labels.items(), 2):
            if first != second and set(first) == set(second):
                raise ModelError(
                    f"The strata {a} and {b} have the same labels in different orders, so a list "
                    "of values could be read in two ways. Give both the same order."
                )

    def __bool__(self) -> bool:
        return bool(self.labels)

    @staticmethod
    def numbered(state: str, count: int) -> list[str]:
        return [f"{state}{'_' * state[-1:].isdigit()}{at + 1}" for at in range(count)]

    def stages_of(self, state: str) -> list[str]:
        """I1[child] and I2[child] for I[child]. It is empty for a state without stages."""
        base, labels = split_entry(state)
        return [entry_name(stage, labels) for stage in self.stages.get(base, ())]

    def of_stage(self, flow: str, at: int) -> str:
        """The name of the part of a flow that leaves one stage."""
        base, labels = split_entry(flow)
        return entry_name(f"{base}{_OF_STAGE}{at + 1}", labels)

    def wholes(self, names: Iterable[str]) -> dict[str, list[str]]:
        """Those of `names` that belong to one stage, by the state or the flow that they make up."""
        found: dict[str, list[str]] = {}
        for name in names if self.stages else ():
            base, labels = split_entry(name)
            if whole := self._wholes.get(base) or base.rpartition(_OF_STAGE)[0]:
                found.setdefault(entry_name(whole, labels), []).append(name)
        return found

    def totals(self, states: Sequence[str]) -> dict[str, list[str]]:
        """The states that have strata or stages, by the bare name of their total."""
        found = {n: own for n, own in self.families(states).items() if n not in self._wholes}
        for whole, own in self.wholes(states).items():
            found.setdefault(split_entry(whole)[0], []).extend(own)
        return found

    def indices_in(self, text: str) -> list[str]:
        """By first use."""
        brackets = (word for word in _WORD.findall(text) if word[0] == "[")
        used = (one for word in brackets for one in subscripts(word))
        return list(dict.fromkeys(one for one in used if one in self.labels))

    def bindings(self, indices: Sequence[str]) -> Iterator[dict[str, str]]:
        """Every choice of labels. The last index changes fastest."""
        choices = itertools.product(*(self.labels[index] for index in indices))
        for count, labels in enumerate(choices):
            if count == limits.MODEL_TERMS:
                raise ModelError(f"{', '.join(indices)} make over {count:,} combinations.")
            yield dict(zip(indices, labels, strict=True))

    def written_out(self, text: Any, where: str, binding: _Binding | None = None) -> Any:
        """The text with no sum and no index left. What is no text passes through."""
        if not self or not isinstance(text, str):
            return text
        plain = bound(self.without_sums(text, where), binding or {})
        for index in self.indices_in(plain):
            raise ModelError(
                f"In {where}, {shorten(text)} leaves the index {index} open. Put a label such as "
                f"{self.labels[index][0]} in its place, or add up with sum(..., {index})."
            )
        return plain

    def without_sums(self, text: str, where: str) -> str:
        """The text with each `sum(term, index, ...)` as a term for each label."""
        opened: list[list[str]] = [[]]
        for word in _WORD.findall(text):
            if word.endswith("("):
                opened.append([word])
            elif word == ")" and len(opened) > 1:
                first, *inner = opened.pop()
                if first != "(":
                    inner = [self._sum("".join(inner), f"In {where}, {shorten(text)}")]
                opened[-1] += ["(", *inner, ")"]
            else:
                opened[-1].append(word)
        return "".join(word for words in opened for word in words)

    def _sum(self, term: str, place: str) -> str:
        indices: list[str] = []
        while (last := term.rpartition(","))[1] and last[2].strip() in self.labels.keys() - indices:
            term, indices = last[0], [last[2].strip(), *indices]
        if not indices:
            raise ModelError(
                f"{place} has a sum that does not end in an index. Write it as "
                f"sum(term, {next(iter(self.labels))}). The indices are {', '.join(self.labels)}."
            )
        for index in sorted(set(indices).difference(self.indices_in(term))):
            raise ModelError(f"{place} sums over {index}, which {shorten(term)} does not use.")
        term = f"({term})" if "if" in _WORD.findall(term) else term.strip()
        terms, length = [], 0
        for binding in self.bindings(indices):
            terms.append(bound(term, binding))
            if (length := length + len(terms[-1]) + 3) > limits.EXPRESSION_LENGTH:
                raise ModelError(
                    f"{place} has over {limits.EXPRESSION_LENGTH:,} characters once its sums are "
                    "written out. Use fewer strata or shorter labels."
                )
        return " + ".join(terms)

    def families(self, names: Iterable[str]) -> dict[str, list[str]]:
        """Those of `names` that have labels, by the name in front of the bracket."""
        found: dict[str, list[str]] = {}
        for name in dict.fromkeys(names) if self else ():
            base, labels = split_entry(name)
            if labels and self._all.issuperset(labels):
                found.setdefault(base, []).append(name)
        return found

    def entries(self, wanted: Iterable[Any], among: Iterable[str]) -> list[Any]:
        """`wanted`, with a name such as "I" or "I[a,north]" replaced by all that it covers."""
        known = list(among)
        return [x for one in wanted for x in [n for n in known if self.covers(one, n)] or [one]]

    def covers(self, key: object, name: str) -> bool:
        """Whether `name` is an entry that `key` stands for, as "C" and "C[child,b]" do."""
        if any(key == whole or self.covers(key, whole) for whole in self.wholes([name])):
            return True
        if not self or not isinstance(key, str):
            return False
        (base, pattern), (own, labels) = split_entry(key), split_entry(name)
        if base != own or not labels or not self._all.issuperset(labels):
            return False
        binding = dict(zip(pattern, labels, strict=False))
        return not pattern or (
            tuple(binding.get(one) for one in pattern) == labels
            and all(label in self.labels.get(one, [one]) for one, label in binding.items())
        )

    def axes(self, entries: Sequence[str]) -> list[tuple[str, ...]]:
        """The labels along each dimension of the entries of one name."""
        rows = [split_entry(name)[1] for name in entries]
        for name, row in zip(entries, rows, strict=True):
            if len(row) != len(rows[0]):
                raise ModelError(f"{entries[0]} and {name} differ in their number of indices.")
        axes = []
        for column in zip(*rows, strict=True):
            used = set(column)
            fitting = list(dict.fromkeys(x for x in self.labels.values() if used.issubset(x)))
            if not fitting:
                raise ModelError(
                    f"{split_entry(entries[0])[0]} has labels of different strata in one place: "
                    f"{shorten(sorted(used))}. Write its indices in the same order everywhere."
                )
            least = min(fitting, key=len)
            is_clear = len(fitting) == 1 or len(least) == len(used)
            axes.append(least if is_clear else tuple(x for x in least if x in used))
        return axes

    def require_consistent(self, names: Collection[str]) -> None:
        """Refuse a name that has an index in one place and none, or others, in another."""
        for base, entries in self.families(names).items():
            axes = self.axes(entries)
            if base in names:
                raise self._needs_index(base, axes)

    def _needs_index(self, base: str, axes: Sequence[Sequence[str]]) -> ModelError:
        indices: list[str] = []
        for axis in axes:
            fitting = [index for index, own in self.labels.items() if set(axis).issubset(own)]
            indices.append(next((one for one in fitting if one not in indices), fitting[0]))
        written = entry_name(base, indices)
        return ModelError(
            f"{base} has a value for each stratum, but is also used without an index. Write "
            f"{written}, or sum({written}, {', '.join(indices)}) for the total."
        )

    def require_labels(self, names: Iterable[str]) -> None:
        for name in names if self else ():
            for label in set(split_entry(name)[1]) - self._all:
                known = dict.fromkeys(itertools.chain(self.labels, *self.labels.values()))
                raise ModelError(f"In {name}: {unknown_name('index or label', label, known)}")

    def grouped(self, names: Iterable[str]) -> tuple[str, ...]:
        """The names by first use, but with the entries of each together, in the labels' order."""
        listed = list(dict.fromkeys(names))
        families = self.families(listed)
        ordered: dict[str, Sequence[str]] = {}
        for base, entries in families.items():
            axes = self.axes(entries)
            places = {n: list(map(tuple.index, axes, split_entry(n)[1])) for n in entries}
            ordered[entries[0]] = sorted(families[base], key=places.__getitem__)
        return tuple(dict.fromkeys(one for name in listed for one in ordered.get(name, [name])))

    def brief(self, names: Iterable[str]) -> list[str]:
        """The names for a heading, with the entries of each as one, such as "C[…]"."""
        listed = list(names)
        families = self.families(listed).items()
        short = {name: f"{base}[…]" for base, own in families if len(own) > 1 for name in own}
        return list(dict.fromkeys(short.get(name, name) for name in listed))


def _checked_labels(index: str, given: Any) -> tuple[str, ...]:
    if not re.fullmatch(NAME, index):
        raise ModelError(f"{shorten(index)} cannot name an index. Use a name such as a or age.")
    is_list = isinstance(given, Iterable) and not isinstance(given, str | Set)
    listed = list(itertools.islice(given, limits.STATES + 1)) if is_list else []
    if not 0 < len(listed) <= limits.STATES:
        raise ModelError(
            f"The strata of {index} must be a list of 1 to {limits.STATES} labels, such as "
            f"['child', 'adult'], not {shorten(given)}."
        )
    labels = tuple(map(str, listed))
    for one, label in zip(listed, labels, strict=True):
        if not isinstance(one, str | numbers.Integral) or not _LABEL.fullmatch(label):
            raise ModelError(
                f"{shorten(one)} cannot label a stratum of {index}. Use a whole number, or a text "
                "such as '0-4' with no comma, colon, arrow or square bracket, and no space or "
                "quote at either end."
            )
        if labels.count(label) > 1:
            raise ModelError(f"The strata of {index} have the label {label!r} twice.")
    return labels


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
    names, states = ([*own, *strata.wholes(own)] for own in (list(flows), list(states)))

    def total_incidence(match: re.Match[str]) -> str:
        flow = match[1] or entry_name(match[2], subscripts(match[3]) if match[3] else ())
        parts = [flow] if flow in names else strata.families(names).get(flow, [flow])
        return f"({' + '.join(f'incidence(`{one}`)' for one in parts)})"

    totals = {base: f"({' + '.join(own)})" for base, own in strata.families(states).items()}
    return bare_replaced(_INCIDENCE.sub(total_incidence, text), totals)


def _each(strata: Strata, name: str, indices: Sequence[str]) -> Iterator[tuple[str, _Binding]]:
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
        own = when if isinstance(event.when, tuple) else when[0]
        yield entry, Event(own, values, **event._options)


_EXPANSIONS: dict[str, Callable[[Strata, str, Any], _Entries]] = {
    "flows": _flows,
    "equations": _formulas,
    "events": _events,
    "white_noise": _formulas,
    "derived": _formulas,
}
