"""Values given for all strata at once, as a value for each entry."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fitpop._core.errors import SettingError, shorten
from fitpop._core.labels import matching_label, shortest_label
from fitpop.model._strata import Strata, bare_replaced, entry_name, split_entry

_Labels = tuple[str, ...]


def merged(strata: Strata, old: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, Any]:
    """`old` updated by `new`, in which a name such as "N" takes the place of all its entries."""
    wide = [key for key in new if key not in old] if strata or strata.stages else []
    return {n: v for n, v in old.items() if not any(strata.covers(k, n) for k in wide)} | dict(new)


def by_entry(strata: Strata, given: Mapping[str, Any], names: Iterable[str]) -> dict[str, Any]:
    """`given`, with a value for each of `names` that a key such as "C" or "C[child,b]" covers.

    The narrower key wins. A key that covers nothing stays, for the caller to refuse. All of a
    state with stages is in the first.
    """
    if not strata.stages:
        return _by_stratum(strata, given, names)
    wholes, found = strata.wholes(names := list(names)), dict[str, Any]()
    for name, value in (given := _by_stratum(strata, given, [*names, *wholes])).items():
        first, *others = strata.stages_of(name) if name in wholes else [name]
        for stage in given.keys() & wholes.get(name, ()):
            raise SettingError(
                f"Both {name} and its stage {stage} are given. Give one or the other."
            )
        found |= {first: value} | dict.fromkeys(others, 0)
    return found


def _by_stratum(strata: Strata, given: Mapping[str, Any], names: Iterable[str]) -> dict[str, Any]:
    if not strata:
        return dict(given)
    families = strata.families(names)
    parts = {key: dict(_entries(strata, key, one, families)) for key, one in given.items()}
    owners = {
        name: key for key in sorted(parts, key=lambda k: -len(parts[k])) for name in parts[key]
    }
    for key in parts.keys() - owners.values():
        raise SettingError(
            f"The value of {key} would have no effect, since {owners[next(iter(parts[key]))]} and "
            "any other entries are given too. Give one or the other."
        )
    return {name: parts[owners[name]][name] for part in parts.values() for name in part}


def _entries(
    strata: Strata, key: str, value: Any, families: Mapping[str, list[str]]
) -> Iterator[tuple[str, Any]]:
    base, pattern = split_entry(key)
    covered = [name for name in families.get(base, ()) if strata.covers(key, name)]
    if not covered:
        yield key, strata.written_out(value, f"the value of {shorten(key)}")
        return
    axes = strata.axes(families[base])
    if pattern:
        indices = [one for one in dict.fromkeys(pattern) if one in strata.labels]
        places, axes = list(map(pattern.index, indices)), [strata.labels[one] for one in indices]
    else:
        places = list(range(len(axes)))
    for name in covered:
        labels = split_entry(name)[1]
        one = value
        for depth, place in enumerate(places):
            one = _part(key, one, axes, depth, labels[place])
        if isinstance(one, str):
            where = f"the value of {key}"
            # In change={"beta": "0.5 * beta"}, each entry stands for itself.
            text = bare_replaced(strata.without_sums(one, where), {base: name})
            indices = list(pattern) or _indices_along(strata, axes, strata.indices_in(text))
            one = strata.written_out(text, where, dict(zip(indices, labels, strict=True)))
        yield name, one


def _indices_along(strata: Strata, axes: Sequence[_Labels], used: Sequence[str]) -> list[str]:
    """The index of each dimension. Like dimensions take theirs in the order of declaration."""
    indices: list[str] = []
    for axis in axes:
        fitting = [n for n, own in strata.labels.items() if {*axis} <= {*own} and n not in indices]
        chosen = [index for index in fitting if index in used or axes.count(axis) > 1]
        indices.append(next(iter(chosen), ""))
    return indices


def _part(key: str, value: Any, axes: Sequence[_Labels], depth: int, label: str) -> Any:
    """What `value` has for one label of a dimension. A single value is the same for all."""
    axis = axes[depth]
    if isinstance(value, pd.DataFrame | pd.Series | Mapping):
        if isinstance(value, pd.DataFrame) and depth != len(axes) - 2:
            raise _wrong_shape(key, axes, "a table of rows and columns")
        return _labelled(key, value, axis)[label]
    if not _is_list(value):
        return value
    if len(value) != len(axis):
        raise _wrong_shape(key, axes, f"{'a row of ' * bool(depth)}{len(value):,}")
    part = value[axis.index(label)]
    if depth == len(axes) - 1 and _is_list(part):
        raise _wrong_shape(key, axes, "lists in place of single values")
    if depth < len(axes) - 1 and not (_is_list(part) or isinstance(part, Mapping | pd.Series)):
        raise _wrong_shape(key, axes, "single values in place of rows")
    return part


def _labelled(key: str, value: Any, axis: _Labels) -> dict[str, Any]:
    pairs: list[tuple[Any, Any]]
    if isinstance(value, pd.DataFrame):
        rows = value.to_numpy(object)
        pairs = [(n, pd.Series(r, value.columns)) for n, r in zip(value.index, rows, strict=True)]
    else:
        pairs = list(value.items())
    if pairs and all(isinstance(label, tuple) and len(label) > 1 for label, _ in pairs):
        nested: dict[Any, dict[Any, Any]] = {}
        for (first, *rest), one in pairs:
            row, inner = nested.setdefault(first, {}), rest[0] if len(rest) == 1 else tuple(rest)
            if inner in row:
                raise SettingError(f"{key} has the labels {shorten((first, *rest))} twice.")
            row[inner] = one
        pairs = list(nested.items())
    texts = [str(label) for label, _ in pairs]
    labels = [one if one in axis else matching_label(shortest_label(one), axis) for one in texts]
    faults = [
        *(f"has the unknown label {shorten(one)}" for one in labels if one not in axis),
        *(f"has the label {one!r} twice" for one in axis if labels.count(one) > 1),
    ][:1] + [f"lacks the label {one!r}" for one in axis if one not in labels][:1]
    if faults:
        raise SettingError(
            f"{key} {' and '.join(faults)}. Label it with {shorten(list(axis), 200)}, or give a "
            "plain list or array in that order."
        )
    return {label: one for label, (_, one) in zip(labels, pairs, strict=True)}


def _is_list(value: object) -> bool:
    is_array = isinstance(value, np.ndarray | pd.Index) and value.ndim > 0
    return is_array or isinstance(value, list | tuple | range)


def _wrong_shape(key: str, axes: Sequence[_Labels], found: str) -> SettingError:
    size = " × ".join(str(len(axis)) for axis in axes)
    labels = " by ".join(shorten(list(axis), 80) for axis in axes)
    example = entry_name(split_entry(key)[0], (axis[0] for axis in axes))
    return SettingError(
        f"{key} needs {size} values, for {labels}, but has {found}. "
        f"For an ensemble, give an array to one entry, such as {example!r}."
    )
