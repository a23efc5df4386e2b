"""The layout of several groups' parameters, some shared and some a group's own."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fitpop._core.advice import advise
from fitpop._core.errors import SettingError
from fitpop.parameters._keys import Keys
from fitpop.parameters._layout import Layout
from fitpop.parameters._param import POOLED, Param
from fitpop.parameters._penalty import LogEffect, LogitEffect, RandomEffect

# Up to this many parameters, dense matrices are the quicker.
_MOST_DENSE = 30
_USUAL_SPREAD = 0.5


class Member(NamedTuple):
    """One group's layout.

    Attributes:
        own: The parameters that were given for this group alone.
        aliases: Those of them that stand for another, shared parameter, and its name.
    """

    label: str
    layout: Layout
    own: Collection[str]
    aliases: Mapping[str, str]

    def whole_names(self, keys: Keys) -> dict[str, str]:
        """For each scalar, its name among all groups'."""
        names = {}
        for name, value in self.layout.scalars.items():
            parameter = self.layout.keys.known[name].parameter
            is_own = parameter in self.own or any(
                getattr(one, "each", False) for one in (value, self.layout.given.get(parameter))
            )
            names[name] = self.aliases.get(name) or (
                keys.show(name, self.label) if is_own else name
            )
        return names


class GroupLayout(Layout):
    """A group's own `I0` is `I0[north]`. If it is pooled, `I0` is the centre of them all.

    Attributes:
        renamed: For each group, the name here of each of its scalars.
    """

    def __init__(self, members: list[Member], keys: Keys) -> None:
        self.keys = keys
        keys.add(key for member in members for key in member.layout.keys.known.values())
        self.renamed = [member.whole_names(keys) for member in members]
        by_name: dict[str, list[tuple[Member, dict[str, str]]]] = {}
        for member, names in zip(members, self.renamed, strict=True):
            for name in names:
                by_name.setdefault(name, []).append((member, names))
        self.scalars, self.hidden = {}, set()
        self.families: dict[str, list[str]] = {}
        self.pooled: dict[str, list[str]] = {}
        for name, holders in by_name.items():
            self._add(name, holders)
        self._arrange()
        self.is_dense = len(self.names) <= _MOST_DENSE
        self.given, self.splines, self.effects = {}, {}, {}
        self._add_splines(members)
        self.curves = dict(self.splines)
        self.effects |= {name: self._pooling(name) for name in self.pooled} | self._error_effect()

    def _add(self, name: str, holders: list[tuple[Member, dict[str, str]]]) -> None:
        shared = [member.layout.scalars[name] for member, names in holders if names[name] == name]
        # A date is another number where groups count their days from starts of their own.
        differ = any(_limits(one) != _limits(shared[0]) for one in shared)
        if differ and any(isinstance(one, Param) for one in shared):
            raise SettingError(
                f"{name} is a date to estimate, but each group counts its days from its own t0. "
                + advise("Give it as a number of days, or with {each}.")
            )
        for member, names in holders:
            if differ and names[name] == name:
                names[name] = self.keys.show(name, member.label)
            value, whole = member.layout.scalars[name], names[name]
            if isinstance(value, Param) and value.each == POOLED:
                self.scalars.setdefault(name, replace(value, each=False))
                self.pooled.setdefault(name, []).append(whole)
                value = replace(value, prior=None)  # The prior is the centre's.
            self.scalars[whole] = value
            if name in member.layout.hidden:
                self.hidden.add(whole)
            if self.keys.group_of(whole):
                self.families.setdefault(name, []).append(whole)

    def _add_splines(self, members: list[Member]) -> None:
        """Curves of one name share a smoothness."""
        steps: dict[str, list[RandomEffect]] = {}
        for member, names in zip(members, self.renamed, strict=True):
            for name, spline in member.layout.splines.items():
                levels = tuple(names[level] for level in spline.levels)
                whole = name if levels == spline.levels else self.keys.show(name, member.label)
                if whole not in self.splines:
                    self.splines[whole] = replace(spline, levels=levels)
                    steps.setdefault(name, []).append(spline.effect(self.places(levels)))
        for name, each in steps.items():
            first, second = (
                np.concatenate(one)
                for one in zip(*((e.first, e.second) for e in each), strict=True)
            )
            self.effects[name] = replace(
                each[0], first=first, second=second, rank=sum(e.rank for e in each)
            )

    def _pooling(self, name: str) -> RandomEffect:
        """Normal around the centre: in logits for a share, in logarithms if never negative."""
        centre, own = self.free[name], self.places(self.pooled[name])
        if len(own) < 3:
            raise SettingError(
                f"{name} is pooled over {len(own)} of the groups, and a spread needs at least 3. "
                + advise("Share it, or give {each}.")
            )
        kind, usual = RandomEffect, _USUAL_SPREAD * (abs(centre.start) or 1)
        if centre.lower >= 0:
            is_share = (centre.lower, centre.upper) == (0, 1)
            kind, usual = LogitEffect if is_share else LogEffect, _USUAL_SPREAD
        effect = kind(own, self.places([name] * len(own)), len(own), usual)
        if not np.isfinite(effect.differences(self.start)).all():
            raise SettingError(f"{name} is pooled, so it must start inside its bounds, not on one.")
        return effect


def _limits(value: Param | float) -> object:
    return (value.start, value.lower, value.upper) if isinstance(value, Param) else value
