"""Rates of change and Mickens updates as LaTeX, for amsmath and for notebooks."""

import re
from collections.abc import Callable, Iterable, Sequence

from fitpop._core.display import GREEK, latex_text
from fitpop.model._derived import substituted
from fitpop.model._flow import Flow, per_member
from fitpop.model._parser import Node
from fitpop.model._reading import source_of
from fitpop.model._strata import split_entry

_ONE = Node("number", (), 1)
_SIGNS = {"<": "<", ">": ">", "<=": r"\le", ">=": r"\ge", "==": "=", "!=": r"\ne"}
_SIGNS |= {"and": r"\text{ and }", "or": r"\text{ or }"}
_FORMS = {
    "sqrt": r"\sqrt{%s}",
    "abs": r"\left|%s\right|",
    "floor": r"\left\lfloor %s\right\rfloor",
    "expm1": r"\exp\left(%s\right) - 1",
    "log10": r"\log_{10}\left(%s\right)",
    "if": r"\begin{cases} %s & \text{if } %s \\ %s & \text{otherwise} \end{cases}",
}
# How tightly each operation binds. Any other binds tighter than all.
_RANKS = {"or": 0, "if": 1, "sum": 1, "expm1": 1, "neg": 1, "product": 2, "pow": 3}


class Latex(str):
    """Text that a notebook typesets."""

    def _repr_latex_(self) -> str:
        return str(self)


def aligned(rows: Iterable[str]) -> Latex:
    return Latex("\\begin{align*}\n" + " \\\\\n".join(rows) + "\n\\end{align*}")


def latex_name(name: str) -> str:
    """Greek letters by their names. Digits, labels and what follows _ or ` go below."""
    name, _, step = name.partition("`")
    base, labels = split_entry(name)
    words = re.sub(r"(?<=[^\W\d_])(?=\d+$)", "_", base).split("_")
    first, *below = map(_word, [*(words if all(words) else [base]), *labels])
    return first + (f"_{{{','.join(below)}}}" if (below := below + [step] * bool(step)) else "")


def _word(word: str) -> str:
    if (word := GREEK.get(word, word)) in (*GREEK.values(), "varphi"):
        return f"\\{word}"
    if re.fullmatch(r"[A-Za-z]|[0-9]+", word):
        return word
    return (
        rf"\mathrm{{{word}}}"
        if word.isascii() and word.isalnum()
        else rf"\text{{{latex_text(word)}}}"
    )


def typeset(node: Node, least: int = 0) -> str:
    """In brackets if it binds less tightly than `least`."""
    op, args = node.op, node.args
    if op == "name":
        return latex_name(str(node.leaf))
    if op == "number":
        text = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", repr(float(node.leaf)))
        text, op = text.removesuffix(".0"), "neg" if "-" in text or " " in text else op
    elif op == "sum":
        parts = (
            f"- {typeset(x.args[0], 2)}" if x.op == "neg" else f"+ {typeset(x, 1)}" for x in args
        )
        text = " ".join(parts).removeprefix("+ ").replace("+ -", "-") or "0"
    elif op == "product":
        above = _factors([arg for arg in args if arg.op != "inv"], alone=True)
        below = [arg.args[0] for arg in args if arg.op == "inv"]
        text = rf"\frac{{{above}}}{{{_factors(below, alone=True)}}}" if below else _factors(args)
    elif op == "neg":
        text = f"-{typeset(args[0], 2)}"
    elif op == "pow":
        text = f"{typeset(args[0], 4)}^{{{typeset(args[1])}}}"
    elif op in _SIGNS:
        text = f" {_SIGNS[op]} ".join(typeset(arg, 1) for arg in args)
    elif op in _FORMS:
        text = _FORMS[op] % tuple(map(typeset, (args[1], args[0], args[2]) if op == "if" else args))
    else:
        text = rf"\{op}\left({', '.join(map(typeset, args))}\right)"
    return rf"\left({text}\right)" if _RANKS.get(op, 4) < least else text


def _factors(factors: Sequence[Node], alone: bool = False) -> str:
    """Side by side. One that is `alone` above or below a line needs no brackets."""
    first, *others = [one for one in factors if one != _ONE] or [_ONE]
    if first.op == "neg" and others:
        return "-" + _factors([first.args[0], *others])
    texts = [typeset(one, 0 if alone and not others else 2) for one in (first, *others)]
    return re.sub(r" \\, (?=\d)", r" \\cdot ", r" \, ".join(texts))


def net_change(flows: Iterable[Flow], state: str) -> Node:
    terms = ((flow.changes.get(state, 0), flow.rate.tree) for flow in flows)
    signed = (
        _times(n, rate) if n > 0 else Node("neg", (_times(-n, rate),)) for n, rate in terms if n
    )
    return Node("sum", tuple(signed))


def _times(count: int, rate: Node) -> Node:
    return rate if count == 1 else Node("product", (Node("number", (), count), rate))


def mickens_rows(flows: Sequence[Flow], states: Sequence[str], order: int) -> list[str]:
    """Each state's new value. The second order goes by way of a first step, marked with a star."""
    sources = {flow.name: source_of(flow) or "" for flow in flows}

    def at(step: str, tree: Node) -> Node:
        return substituted(tree, {name: _marked(name, step) for name in (*states, "t")})

    def first(rate: Node, source: str, members: Node) -> Node:
        return at("n", per_member(rate, source, members) if source else rate)

    def second(rate: Node, source: str, members: Node) -> Node:
        later = at("*", substituted(rate, {"t": _marked("t", "n+1")}))
        weight = (members, Node("inv", (_marked(source, "*"),))) if source else ()
        both = Node("sum", (at("n", rate), later))
        return Node("product", (both, Node("inv", (Node("number", (), 2),)), *weight))

    def row(state: str, step: str, share: Callable[[Node, str, Node], Node]) -> str:
        gains, losses = [_marked(state, "n")], [_ONE]
        for flow in flows:
            if change := flow.changes.get(state, 0):
                members = _marked(source := sources[flow.name], step) if change > 0 else _ONE
                rate = share(flow.rate.tree, source if change > 0 else state, members)
                (gains if change > 0 else losses).append(_times(abs(change), rate))
        above, below = (_stepped(*terms) for terms in (gains, losses))
        new = Node("product", (above, Node("inv", (below,)))) if losses[1:] else above
        return f"{typeset(_marked(state, step))} &= {typeset(new)}"

    steps = [("n+1", first)] if order == 1 else [("*", first), ("n+1", second)]
    return [row(state, *step) for step in steps for state in states]


def _stepped(old: Node, *terms: Node) -> Node:
    change = terms[0] if len(terms) == 1 else Node("sum", terms)
    return (
        Node("sum", (old, Node("product", (Node("name", (), "varphi"), change)))) if terms else old
    )


def _marked(name: str, step: str) -> Node:
    return Node("name", (), f"{name}`{step}")
