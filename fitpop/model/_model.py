"""The declaration of a model, and its checks."""

import copy
import functools
import html
import itertools
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from fitpop._core import limits
from fitpop._core.advice import advise
from fitpop._core.display import Displayed, Summary, first_few
from fitpop._core.errors import (
    ModelError,
    SettingError,
    real_number,
    require_known,
    shorten,
    unknown_name,
)
from fitpop.model._derived import inlined, resolved
from fitpop.model._event import Event, ParsedEvent
from fitpop.model._expression import Expression
from fitpop.model._flow import Flow, declaration, read_route
from fitpop.model._latex import aligned, latex_name, mickens_rows, net_change, typeset
from fitpop.model._parser import INDEXED, Node, incidence_name, tidy_name, walk, written
from fitpop.model._reading import read_as_flows
from fitpop.model._stages import staged_event, staged_flows
from fitpop.model._strata import Strata, by_flow, expanded, split_entry, with_totals
from fitpop.model._stratum_values import by_entry
from fitpop.model._switches import may_pulse
from fitpop.model._system import Shape, System

_RESERVED = {"t": "time", "pi": "the number π"}
_MOST_TYPESET = 12


@dataclass(frozen=True)
class Example:
    """Values that a model runs with when `simulate` is given none."""

    params: Mapping[str, Any]
    initial: Mapping[str, Any]
    duration: float


@dataclass(frozen=True, repr=False)
class Model(Displayed):
    """A model, declared as flows between states, as differential equations or as a closed form.

    Args:
        states: The states, in order. By default, those that the flows or equations name.
        flows: By name, texts such as "S -> I: beta * S * I / N". `t` is time, and any other
            name that is not a state is a parameter.
        equations: Each state's rate of change, instead of flows.
        strata: For each index its labels, as in {"a": ["child", "adult"]}. A declaration with
            `S[a]` holds for each label, and `sum(I[a], a)` adds up over them. The model's
            attributes are written out, with names such as "S[child]".
        stages: By state, a number of stages. The time spent there then follows a gamma law with
            the same mean. `I` is the sum of I1, I2 and so on, and is entered at I1.
        events: By name, an `Event` for each jump in the states.
        white_noise: By flow, the σ of gamma white noise on its rate, as a number or an expression
            of the parameters. Over a time h the rate is multiplied by a draw of mean 1 and
            variance σ² / h. Deterministic solvers take the mean.
        derived: Expressions of the parameters, the states, `t` and each other, such as R0 or a
            concentration. Rates and observations may use them. A closed form needs nothing else.
        phi: The denominator function of the Mickens scheme, an expression of the step `h` and
            the parameters. By default, `h`.
        defaults: Values of parameters that may be left out.
        example: Parameters, initial states and a duration that run.
        name: What results call the model.
    """

    states: Sequence[str] = ()
    flows: Mapping[str, str] = field(default_factory=dict)
    _: KW_ONLY
    equations: Mapping[str, str] = field(default_factory=dict)
    strata: Mapping[str, Sequence[str | int]] = field(default_factory=dict)
    stages: Mapping[str, int] = field(default_factory=dict)
    events: Mapping[str, Event] = field(default_factory=dict)
    white_noise: Mapping[str, str | float] = field(default_factory=dict)
    derived: Mapping[str, str] = field(default_factory=dict)
    phi: str = "h"
    defaults: Mapping[str, Any] = field(default_factory=dict)
    example: Example | None = None
    name: str = "model"

    def __post_init__(self) -> None:
        if callable(self.states):
            raise ModelError(
                "A model cannot be given as a Python function. Write its rates as text, as in "
                'fp.Model(equations={"y": "-k * y"}).'
            )
        if isinstance(self.states, str) or not isinstance(self.states, Iterable):
            raise ModelError(f"states must be a list of names, not {shorten(self.states)}.")
        object.__setattr__(self, "states", tuple(limits.listed("states", self.states)))
        for key in ("flows", "equations", "events", "derived", "defaults", "strata", "stages"):
            object.__setattr__(self, key, named_entries(key, getattr(self, key)))
        object.__setattr__(self, "strata", self._strata.labels)
        for key, declared in self._declared.items():
            object.__setattr__(self, key, expanded(self._strata, key, declared))
        is_closed_form = self.derived and not (self.flows or self.events or self.states)
        if bool(self.flows) == bool(self.equations) and not is_closed_form:
            raise ModelError(
                "A model needs either flows or equations, and not both. A closed form has only "
                "derived quantities, and no states."
            )
        if self._strata.stages:
            self._write_out_stages()
        noisy = named_entries("white_noise", self.white_noise)
        object.__setattr__(self, "white_noise", by_flow(self._strata, noisy, self.flows))
        self._require_readable_size()
        object.__setattr__(self, "states", self._checked_states())
        size = sum(1 for one in self._expressions for _ in walk(one.tree))
        _within_limit("terms in its rates", size, limits.MODEL_TERMS)
        for name in (name for name in self.parameters if name[-1] in ")]"):
            if _is_count(name):
                raise ModelError(f"{name} belongs in an observation, not in a rate.")
            base, labels = split_entry(name)
            is_lag = labels and re.match(r"t\b", labels[-1]) and not self._strata.families([name])
            if is_lag and any(base == split_entry(state)[0] for state in self._stated):
                raise ModelError(f"For a delay, write {base}({labels[-1]}) in place of {name}.")
        for flow, sigma in self._white_noise.items():
            for name in {"t", *self.states}.intersection(sigma.names):
                raise ModelError(
                    f"The white noise of {shorten(flow)} may use parameters only, not {name!r}."
                )
        if self.strata or self.stages:
            self._check_entries()
        require_known("parameter in defaults", self.defaults, self.parameters)
        for name, value in self.defaults.items():
            real_number(f"The default of {name}", value)
        parse_phi(self.phi, self)
        _require_derivable(self._derived, self.parameters, self)
        _ = self._system

    def _require_readable_size(self) -> None:
        """This comes before the parsing, which is slow. A term has at most two signs."""
        most = {"flows": limits.FLOWS, "events": limits.FLOWS, "equations": limits.STATES}
        for key, limit in (most | {"derived": limits.ITEMS}).items():
            _within_limit(key, len(getattr(self, key)), limit)
        events = [one for one in self.events.values() if isinstance(one, Event)]
        texts = [*self.flows.values(), *self.equations.values(), *self.derived.values()]
        signs = sum(text.count(sign) for text in texts if isinstance(text, str) for sign in "+-*/")
        parts = (part for one in events for part in (one.when, one.values))
        listed = sum(len(part) for part in parts if isinstance(part, tuple | dict))
        _within_limit("terms or more", signs // 2 + listed, limits.MODEL_TERMS)

    def as_flows(self) -> "Model":
        """The same model, with its equations read as flows. The stochastic solvers need that.

        A term that leaves one equation and enters another is a flow between the two, and the others
        are births and deaths. A term that can change its sign, or that takes from an empty state,
        raises a `ModelError` that names it.
        """
        return self._as_flows if self.equations else self

    @functools.cached_property
    def _as_flows(self) -> "Model":
        return replace(self, flows=_declared_as_flows(self._rates), equations={})

    def to_latex(self, solver: Any = None) -> str:
        """The differential equations, or the update of a `Mickens` solver, for amsmath.

        A notebook typesets the result. Print it to copy it.
        """
        if solver is None or not self.states:
            stated = [Flow.parse(name, text) for name, text in self.flows.items()]
            trees = {state: net_change(stated, state) for state in self.states}
            trees |= {n: one.tree for n, one in _parsed_equations(self.equations).items()}
            rows = [
                rf"\frac{{d{latex_name(n)}}}{{dt}} &= {typeset(one)}" for n, one in trees.items()
            ]
            named = {n: self._definitions[n] for n in self._strata.wholes(self.states)}
            named |= _parsed_equations(self.derived)
        elif hasattr(solver, "phi"):
            phi = "h" if solver.order == 2 else solver.phi or self.phi
            rows = mickens_rows(self.as_flows()._flows, self.states, solver.order)
            named = {"varphi": parse_phi(phi, self), "h": Expression.parse(solver.step, "step")}
        else:
            raise SettingError(f"to_latex takes fp.Mickens(h) or nothing, not {shorten(solver)}.")
        rows += [f"{latex_name(name)} &= {typeset(one.tree)}" for name, one in named.items()]
        for event in self._stated_events:
            when = ", ".join(typeset(one.tree) for one in event.expressions[: -len(event.values)])
            when = r"\text{when } " + when if event.condition else r"\text{at } t = " + when
            for state, new in event.values.items():
                rows.append(rf"{latex_name(state)} &\leftarrow {typeset(new.tree)} \quad {when}")
        return aligned(rows)

    def _repr_latex_(self) -> str:
        return self.to_latex() if len(self.states) <= _MOST_TYPESET else ""

    def _repr_html_(self) -> str:
        # A notebook prefers HTML to LaTeX, and typesets the mathematics in it.
        return f"{super()._repr_html_()}<div>{html.escape(self._repr_latex_())}</div>"

    def _with_terms_as_flows(self) -> "Model":
        """For compiling a step: flows that read the same columns as the equations do."""
        changed, flows = copy.copy(self), read_as_flows(self._rates)
        # No state can have such a name, and so no equation.
        flows = tuple(replace(flow, name=f"`{flow.name}") for flow in flows)
        rates = self._rates | {flow.name: flow.rate for flow in flows}
        system = System(self.states, self.parameters, rates, self._events, self._system.shapes, {})
        vars(changed).update(_flows=flows, _system=system)
        return changed

    def _with(self, states: Sequence[str] = (), **added: Mapping[str, Any]) -> "Model":
        """With further states, flows, events or stages, as if the user had declared them too."""
        declared: dict[str, Any] = {**self._declared, "states": [*self._stated, *states]}
        declared |= {key: declared.get(key, getattr(self, key)) | new for key, new in added.items()}
        return replace(self, **declared)

    @functools.cached_property
    def parameters(self) -> tuple[str, ...]:
        """The names in the declaration that are neither states nor time, by first use."""
        used = self._strata.grouped(name for one in self._expressions for name in one.names)
        counts = {name for one in self._outputs.values() for name in one.names if _is_count(name)}
        counts.difference_update(*(one.names for one in self._dynamics if counts))
        return tuple(n for n in used if n != "t" and n not in self.states and n not in counts)

    @functools.cached_property
    def _strata(self) -> Strata:
        return Strata(self.strata, self.stages)

    @functools.cached_property
    def _declared(self) -> dict[str, Mapping[str, Any]]:
        """The arguments that may have indices, as the user wrote them."""
        return {key: getattr(self, key) for key in ("flows", "equations", "events", "derived")}

    @property
    def _stated(self) -> list[str]:
        """The states, with each chain of stages as one."""
        wholes = {one: n for n, own in self._strata.wholes(self.states).items() for one in own}
        return list(dict.fromkeys(wholes.get(state, state) for state in self.states))

    @functools.cached_property
    def _stated_events(self) -> list[ParsedEvent]:
        """Before stages and derived quantities are written out."""
        return [ParsedEvent.of(name, event) for name, event in self.events.items()]

    def _write_out_stages(self) -> None:
        strata, derived, flows = self._strata, resolved(self.derived), self.flows
        if self.equations:
            equations = _parsed_equations(self.equations).items()
            flows = _declared_as_flows({n: inlined(one, derived) for n, one in equations})
        vars(self).update(
            flows=staged_flows(strata, flows, derived),
            states=self.states or list(self.equations),
            equations={},
            events={e.name: staged_event(strata, self.events[e.name]) for e in self._stated_events},
        )

    @functools.cached_property
    def _definitions(self) -> dict[str, Expression]:
        """What each name stands for: derived quantities, and the sums over stages."""
        routes = [read_route(*flow) for flow in self.flows.items() if self._strata.stages]
        named = dict.fromkeys(state for route in routes for side in route for state in side)
        parts = {state: self._strata.stages_of(state) for state in self._strata.wholes(named)}
        for flow, own in self._strata.wholes(self.flows).items():
            if flow not in parts:
                parts[incidence_name(flow)] = list(map(incidence_name, own))
        sums = {
            name: Expression(" + ".join(own), Node("sum", tuple(Node("name", (), x) for x in own)))
            for name, own in parts.items()
        }
        return {name: inlined(one, sums) for name, one in resolved(self.derived).items()} | sums

    def _inlined(self, expression: Expression, own: Collection[object] = ()) -> Expression:
        """Without derived quantities. One that is only reported gives way to a name in `own`."""
        known = [name for name in expression.names if name in self._definitions]
        kept = [name for name in known if name not in own or name not in self._reported]
        return inlined(expression, {name: self._definitions[name] for name in kept})

    @functools.cached_property
    def _reported(self) -> set[str]:
        """The derived quantities that are constant, and that nothing else in the model uses."""
        rates = [text.partition(":")[2] for text in self.flows.values()]
        texts = [*rates, *self.equations.values(), *self.derived.values()]
        used = {name for text in texts for name in Expression.parse(text, "it").names}
        return self.derived.keys() - used - self._outputs.keys()

    def _varies(self, expression: Expression) -> bool:
        return any(n == "t" or n in self.states or _is_count(n) for n in expression.names)

    @functools.cached_property
    def _outputs(self) -> dict[str, Expression]:
        """The derived quantities that change along a run, or all those of a closed form."""
        return {n: one for n, one in self._derived.items() if not self.states or self._varies(one)}

    @property
    def _shown(self) -> list[str]:
        """What a table or a figure of a run has by default."""
        return [*self.states, *self._outputs]

    def _written_out(self, text: Any, where: str) -> Any:
        """A text about the model's output, with its sums and totals in full."""
        if not self.strata or not isinstance(text, str):
            return text
        plain = self._strata.written_out(text, where)
        return with_totals(self._strata, plain, self.states, self.flows)

    def _parse(self, text: object, where: str, own: Collection[object] = ()) -> Expression:
        """Read an expression of the model's output. `I` alone is the total over its strata."""
        parsed = self._inlined(Expression.parse(self._written_out(text, where), where), own)
        if self.strata and isinstance(text, str):
            self._strata.require_consistent({*self.parameters, *parsed.names})
            return Expression(text.strip(), parsed.tree)
        return parsed

    def _by_entry(
        self, params: Mapping[str, Any], initial: Mapping[str, Any], also: Iterable[str] = ()
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """Parameters and initial states with one value an entry. `also` are further parameters."""
        starts = by_entry(self._strata, initial, self.states)
        names = [*self.parameters, *also]
        for state, text in starts.items() if self.strata or self.derived else ():
            if isinstance(text, str) and (self.strata or any(n in text for n in self.derived)):
                stated = Expression.parse(text, f"the initial value of {shorten(state)}")
                if (plain := self._inlined(stated, params)) is not stated:
                    starts[state] = written(plain.tree)
                names += plain.names
        self._strata.require_consistent(dict.fromkeys(names))
        return by_entry(self._strata, params, names), starts

    def _check_entries(self) -> None:
        names = dict.fromkeys([*self._stated, *self.states, *self.parameters])
        self._strata.require_labels(names)
        self._strata.require_consistent(names)
        of_states = self._strata.families(self.states)
        for name in self.parameters:
            if own := of_states.get(split_entry(name)[0]):
                raise ModelError(f"{unknown_name('state', name, own)} Or list it in states.")
        object.__setattr__(self, "defaults", self._by_entry(self.defaults, {})[0])
        if one := self.example:
            example = Example(*self._by_entry(one.params, one.initial), one.duration)
            object.__setattr__(self, "example", example)

    @functools.cached_property
    def _flows(self) -> tuple[Flow, ...]:
        flows = [Flow.parse(name, text) for name, text in self.flows.items()]
        rates = [inlined(flow.rate, self._definitions) for flow in flows]
        pairs = zip(flows, rates, strict=True)
        return tuple(f if rate is f.rate else replace(f, rate=rate) for f, rate in pairs)

    @functools.cached_property
    def _rates(self) -> dict[str, Expression]:
        """Each flow's rate by flow, or each equation by state."""
        return {flow.name: flow.rate for flow in self._flows} | {
            state: inlined(one, self._definitions)
            for state, one in _parsed_equations(self.equations).items()
        }

    @functools.cached_property
    def _derived(self) -> dict[str, Expression]:
        return {name: self._definitions[name] for name in self.derived}

    @functools.cached_property
    def _events(self) -> tuple[ParsedEvent, ...]:
        plain = functools.partial(inlined, definitions=self._definitions)
        return tuple(
            replace(
                one,
                condition=one.condition and plain(one.condition),
                times=tuple(map(plain, one.times)),
                values={state: plain(new) for state, new in one.values.items()},
            )
            for one in itertools.starmap(ParsedEvent.of, self.events.items())
        )

    @functools.cached_property
    def _white_noise(self) -> dict[str, Expression]:
        """σ by flow."""
        return {
            flow: self._inlined(Expression.parse(sigma, f"the white noise of {shorten(flow)}"))
            for flow, sigma in self.white_noise.items()
        }

    @property
    def _only_in_white_noise(self) -> set[str]:
        """The parameters that have no effect on the mean rates or on events."""
        others = [*self._rates.values(), *(x for one in self._events for x in one.expressions)]
        used = {name for sigma in self._white_noise.values() for name in sigma.names}
        return used.difference(*(one.names for one in others))

    @property
    def _expressions(self) -> list[Expression]:
        return [*self._dynamics, *self._outputs.values()]

    @property
    def _dynamics(self) -> list[Expression]:
        return [
            *self._rates.values(),
            *(one for event in self._events for one in event.expressions),
            *self._white_noise.values(),
        ]

    @functools.cached_property
    def _system(self) -> System:
        return System(
            self.states, self.parameters, self._rates, self._events, {}, self._white_noise
        )

    @property
    def _switch_times(self) -> tuple[Expression, ...]:
        """The times at which a rate jumps, as expressions of the parameters."""
        return self._system.switch_times

    @functools.cached_property
    def _depends_on_time(self) -> bool:
        return any("t" in one.names for one in self._dynamics)

    @functools.cached_property
    def _may_pulse(self) -> bool:
        return may_pulse(one.tree for one in self._dynamics)

    @functools.cached_property
    def _key(self) -> str:
        """Equal for two models with the same dynamics."""
        if not self.states:
            return repr((self._system.columns, [one.tree for one in self._outputs.values()]))
        changes = [flow.changes for flow in self._flows]
        noise = {flow: sigma.tree for flow, sigma in self._system.white_noise.items()}
        trees = {name: rate.tree for name, rate in self._system.rates.items()}
        events = [
            (one.condition and one.condition.tree, {n: new.tree for n, new in one.values.items()})
            for one in self._system.events
        ]
        guards = [(guard.kind, guard.value.tree) for guard in self._system.guards.values()]
        shapes = {name: shape for name, shape in self._system.shapes.items() if shape.degree}
        columns, options = self._system.columns, [one.declared._options for one in self._events]
        return repr((self.states, columns, changes, trees, events, guards, shapes, noise, options))

    def _with_curves(self, shapes: Mapping[str, Shape]) -> "Model":
        """An equal model, whose compiled code takes these parameters to be curves in time."""
        own = {name: shapes[name] for name in self.parameters if name in shapes}
        if own == self._system.shapes:
            return self
        changed = copy.copy(self)
        vars(changed).pop("_key", None)
        system = System(
            self.states, self.parameters, self._rates, self._events, own, self._white_noise
        )
        vars(changed)["_system"] = system
        return changed

    def _counting(self, flows: Sequence[str]) -> "Model":
        """The model with a further state for each of `flows`, which its events add one to."""
        longest = max((*self.states, *self.parameters, *self.derived), key=len)
        counters = {flow: f"{'_' * len(longest)}{at}" for at, flow in enumerate(flows)}
        counted = dict(self.flows)
        for flow in self._flows:
            if flow.name in counters:
                route, _, rate = counted[flow.name].partition(":")
                counted[flow.name] = (
                    f"{route} {'+' * bool(flow.gives)} {counters[flow.name]}:{rate}"
                )
        larger = replace(self, states=(*self.states, *counters.values()), flows=counted)
        return larger._with_curves(self._system.shapes)

    def _flows_in(self, expression: Expression) -> tuple[str, ...]:
        """The flows whose `incidence` the expression uses."""
        used = [name for name in expression.names if _is_count(name)]
        for flow in (flows := tuple(name[len("incidence(") : -1] for name in used)):
            if flow not in self.flows:
                raise ModelError(unknown_name("flow", flow, self.flows))
        return flows

    def _checked_states(self) -> tuple[str, ...]:
        used = [state for flow in self._flows for state in (*flow.takes, *flow.gives)]
        used += self.equations
        in_rates = {name for rate in self._rates.values() for name in rate.names}
        named = [*used, *sorted(in_rates), *(name for one in self._events for name in one.values)]
        listed = tuple(self._strata.entries(self.states, self._strata.grouped(named)))
        for event in self._events:
            for name in in_rates.intersection(event.values).difference(used, listed):
                raise ModelError(
                    f"Event {shorten(event.name)} sets {name}, which is a parameter. "
                    + advise("For a parameter that changes at given times, give it as {steps}. ")
                    + "Or make it a state, by listing it in states."
                )
            used += event.values
        states = listed or self._strata.grouped(used)
        _within_limit("states", len(states), limits.STATES)
        for state in states:
            _check_name("state", state)
            if states.count(state) > 1:
                raise ModelError(f"The state {state!r} is declared twice.")
            if self.equations and state not in self.equations:
                raise ModelError(f"The state {state!r} has no equation.")
        for state in used:
            if state not in states:
                raise ModelError(unknown_name("state", state, states))
        return states

    def _summary(self) -> Summary:
        kind, key = ("flow", "flows") if self._declared["flows"] else ("d/dt of", "equations")
        entries, brief = self._declared[key], self._strata.brief
        table = pd.DataFrame({kind: list(entries), "declaration": list(entries.values())})
        heading = (
            f"{self.name}: states {', '.join(brief(self._stated)) or 'none'}; "
            f"parameters {', '.join(brief(self.parameters)) or 'none'}"
        )
        notes = [f"{index}: {first_few(own, 20)}" for index, own in self._strata.labels.items()]
        notes += [f"{n} has the stages {x[0]} to {x[-1]}." for n, x in self._strata.stages.items()]
        notes += [f"{name} = {text}" for name, text in self._declared["derived"].items()]
        notes += [f"White noise on {flow}: σ = {s}" for flow, s in self.white_noise.items()]
        return Summary(heading, (table,) * bool(entries), (*notes, *map(str, self._stated_events)))


def named_entries(what: str, entries: object) -> dict[str, object]:
    """A copy of a mapping whose keys are texts."""
    if isinstance(entries, pd.Series):
        entries = entries.to_dict()
    if not isinstance(entries, Mapping) or not all(isinstance(key, str) for key in entries):
        raise ModelError(f"{what} must be a mapping by name, not {shorten(entries)}.")
    return dict(limits.listed(f"entries in {what}", entries.items(), 20 * limits.ITEMS))


def _check_name(kind: str, name: object) -> None:
    """Refuse a name that expressions could not use."""
    if not isinstance(name, str) or not re.fullmatch(INDEXED, name) or name != tidy_name(name):
        raise ModelError(
            f"{shorten(name)} cannot name a {kind}. Use letters, digits and _, a letter first."
        )
    if name in _RESERVED:
        raise ModelError(f"{name!r} cannot name a {kind}: it stands for {_RESERVED[name]}.")


def parse_derived(
    derived: Mapping[str, str], parameters: Sequence[str], model: Model, *, constant: bool = False
) -> dict[str, Expression]:
    """Read further derived quantities of a model, which may use its own and each other."""
    parsed = {name: model._inlined(one, parameters) for name, one in resolved(derived).items()}
    for name in parsed.keys() & model.derived.keys() - model._reported:
        raise ModelError(f"The model derives {shorten(name)} itself. Choose another name.")
    _require_derivable(parsed, parameters, model, constant)
    return parsed


def _require_derivable(
    derived: Mapping[str, Expression], names: Sequence[str], model: Model, constant: bool = False
) -> None:
    for name, one in derived.items():
        if name in names or name in model.states or model._strata.stages_of(name):
            raise ModelError(
                f"The derived quantity {shorten(name)} has the name of a parameter or a state."
            )
        model._flows_in(one)
        for used in one.names:
            varies = used == "t" or used in model.states or _is_count(used)
            if used not in names and (constant or not varies):
                raise ModelError(f"In {name}: {unknown_name('parameter', used, names)}")


def _is_count(name: str) -> bool:
    return name.startswith("incidence(")


def _parsed_equations(equations: Mapping[str, str]) -> dict[str, Expression]:
    return {
        n: Expression.parse(text, f"the equation of {shorten(n)}") for n, text in equations.items()
    }


def _declared_as_flows(equations: Mapping[str, Expression]) -> dict[str, str]:
    return {f.name: declaration(f.takes, f.gives, f.rate.tree) for f in read_as_flows(equations)}


def parse_phi(text: str, model: Model) -> Expression:
    """Read a Mickens denominator function, which must tend to the step as the step shrinks."""
    phi = model._inlined(Expression.parse(model._strata.written_out(text, "phi"), "phi"), ["h"])
    known = ("h", *model.parameters)
    for name in phi.names:
        if name not in known:
            raise ModelError(f"In phi: {unknown_name('name', name, known)}")
    small = 1e-6
    values = {name: 0.9 / (index + 1) for index, name in enumerate(known)} | {"h": small}
    if not np.isclose(phi.evaluate(values) / small, 1, rtol=1e-3):
        raise ModelError(f"phi must approach h for small h, and {shorten(text)} does not.")
    return phi


def _within_limit(what: str, count: int, limit: int) -> None:
    if count > limit:
        raise ModelError(f"The model has {count:,} {what}, above the limit of {limit:,}.")
