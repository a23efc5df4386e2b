"""Models and results as LaTeX. The mathematics is read back and computed."""

import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sympy

import fitpop as fp
from fitpop import analysis
from fitpop.analysis import Field

AWKWARD = fp.Model(
    flows={
        r"\input{x} & 50%": "x_1 -> Ω: `a$b` * min(x_1, 1e-7) * abs(sin(t)) / (1 + sqrt(k__2))",
        "[on": "Ω ->: (é if t < 3 and Ω >= 2 else log10(floor(λ))) * Ω^2^lambda * expm1(-T_half)",
    },
    events={
        "dose": fp.Event([1, "2020-03-01"], {"x_1": "x_1 % 2"}),
        "e": fp.Event("Ω > 1", {"Ω": 0}),
    },
    derived={r"\end{align*} #": "2 * -λ"},
    name="a\nb \\bye",
)
CALLS = {"exp": np.exp, "cos": np.cos, "sqrt": np.sqrt}


def computed(latex, values):
    """The values, with each line of `latex` that can be worked out, until all are."""

    def name(text):
        return re.sub(r"\\mathrm|[\\{}]", "", text).replace("+", "p").replace("*", "s")

    lines = []
    for row in latex.split("\n", 1)[1].rsplit("\n", 1)[0].split(" \\\\\n"):
        row = re.sub(r"\\frac\{d(.*?)\}\{dt\}", r"d\1", row).replace(r"\lambda", "lam")
        row = re.sub(r"_\{([^{}]*)\}", lambda m: "_" + name(m[1]).replace(",", "_"), row)
        row = re.sub(r"\\mathrm\{(\w+)\}|\\left|\\right", lambda m: m[1] or "", row)
        row = re.sub(r"\\,|\\cdot|\\times", "*", row).replace("^", "**").replace("}{", "}/{")
        row = row.replace(r"\frac", "").replace("\\", "").replace("{", "(").replace("}", ")")
        lines.append(row.split(" &= "))
    known = dict(values)
    for _ in lines:
        for left, right in lines:
            if set(re.findall(r"[A-Za-z]\w*", right)) <= {*known, *CALLS}:
                known[left] = eval(right, CALLS.copy(), known)
    return known


def is_balanced(latex):
    plain = re.sub(r"(?m)^%.*|\\[{}$%&#_]", "", latex)
    depths = np.cumsum([{"{": 1, "}": -1}.get(char, 0) for char in plain])
    opened, closed = (
        sorted(re.findall(rf"\\{word}\{{(.*?)\}}", plain)) for word in ("begin", "end")
    )
    pairs = plain.count(r"\left(") == plain.count(r"\right)") and plain.count("$") % 2 == 0
    return pairs and opened == closed and depths.min() == depths[-1] == 0


def typeset(folder, name):
    """Where LaTeX is installed, it must accept the file."""
    assert is_balanced((folder / name).read_text("utf-8"))
    if shutil.which("pdflatex"):
        command = ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", name]
        done = subprocess.run(command, cwd=folder, capture_output=True, timeout=120)
        assert done.returncode == 0, done.stdout[-2000:]


@pytest.mark.parametrize("name", fp.models.catalogue())
def test_the_printed_equations_are_the_models(name):
    model, rng = fp.models.catalogue()[name](), np.random.default_rng(0)
    params, states = (
        rng.uniform(0.5, 2, (1, len(model.parameters))),
        rng.random((1, len(model.states))),
    )
    names = [re.sub(r"(\d)", r"_\1", one) for one in (*model.parameters, *model.states)]
    found = computed(model.to_latex(), dict(zip(names, [*params[0], *states[0]], strict=True)))
    slopes = [found[f"d{one}"] for one in names[len(model.parameters) :]]
    assert slopes == pytest.approx(Field(model, params).slopes(states)[0])


@pytest.mark.parametrize("order", [1, 2])
def test_the_printed_update_is_the_solvers(order):
    model = fp.Model(
        flows={
            "in": "-> A: a * (2 + cos(t))",
            "pair": "2 A -> B: k * A^2",
            "on": "B -> 3 C: (1 - exp(-B)) * C",
            "out": "C ->: 1e-5 * C - -a * C",
        },
        phi="expm1(a * h) / a",
    )
    rates, start, solver = (
        {"a": 0.3, "k": 0.8},
        {"A": 1, "B": 2, "C": 3},
        fp.Mickens(0.5, order=order),
    )
    latex = model.to_latex(solver).replace(r"\max\left(B_{n}, 1 \times 10^{-100}\right)", "B_{n}")
    values = rates | {f"{state}_n": one for state, one in start.items()} | {"t_n": 1, "t_np1": 1.5}
    run = fp.simulate(model, rates, start, [1, 1.5], solver)
    found = computed(latex, values)
    assert [found[f"{state}_np1"] for state in start] == pytest.approx(run._values[:, 1], rel=1e-12)


def test_the_niamey_scheme_is_written_as_it_is_taught():
    equations = {"S": "mu*N - (beta/N)*S*I - mu*S", "I": "(beta/N)*S*I - gamma*I - mu*I"}
    latex = fp.Model(equations=equations).to_latex(fp.Mickens(0.1))
    assert latex.splitlines()[2] == (
        r"I_{n+1} &= \frac{I_{n} + \varphi \, \frac{\beta \, S_{n+1} \, I_{n}}{N}}"
        r"{1 + \varphi \, \left(\gamma + \mu\right)} \\"
    )
    assert latex._repr_latex_() == latex
    assert r"\frac{dS}{dt} &amp;=" in fp.Model(equations=equations)._repr_html_()
    with pytest.raises(fp.SettingError, match="takes fp.Mickens"):
        fp.models.sir().to_latex(fp.RK4(1))
    with pytest.raises(fp.ModelError, match="consumes both"):
        fp.Model(flows={"pair": "A + B ->: A * B"}).to_latex(fp.Mickens(1))


def test_equilibria_are_written_with_r0_and_keep_their_value():
    found = analysis.equilibrium_formulas(fp.models.sir_demography())
    assert list(map(str, found.in_terms_of_R0[1].values())) == [
        "N/R0", "N*mu*(R0 - 1)/beta", "N*gamma*(R0 - 1)/beta",
    ]  # fmt: skip
    assert r"S = \frac{N}{R_{0}}" in found.to_latex()
    beta, gamma, r0 = sympy.symbols("beta gamma R0")
    found = analysis.equilibrium_formulas(fp.models.sis())
    for plain, short in zip(
        found.solutions[1].values(), found.in_terms_of_R0[1].values(), strict=True
    ):
        assert short.has(r0)
        assert not plain.has(r0)
        assert sympy.simplify(short.subs(r0, beta / gamma) - plain) == 0


def test_users_text_stays_text(tmp_path):
    data = pd.DataFrame({"t": [0, 1, 2, 3], "y": [1, -2, -4.5, -8]})
    problem = fp.Problem(
        fp.Model(derived={"line": r"`\bad{` + `a_b & 5%` * t"}), data, time="t",
        observe=fp.Observe("y", "line"), title="one\n\\two",
        params={r"\bad{": fp.Param(1), "a_b & 5%": fp.Param(1)},
    )  # fmt: skip
    table = fp.fit(problem).to_latex()
    assert r"{}a\_b \& 5\% & $-$2.950 & 0.132 \\" in table
    assert "\n% \\two" in table
    parts = [table, problem.to_latex(), problem.model.to_latex(), AWKWARD.to_latex()]
    parts += [fp.models.sir_demography().to_latex(fp.Mickens(1e-5)), fp.models.sirs(3).to_latex()]
    assert not re.search(r"\\bad|\\input", "".join(parts))
    body = "\n".join([r"\documentclass{article}\usepackage{amsmath}\begin{document}", *parts])
    (tmp_path / "a.tex").write_text(body + "\n\\end{document}", "utf-8")
    typeset(tmp_path, "a.tex")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning")
def test_the_examples_latex_compiles(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["example"])
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "niamey_from_equations.py"))
    text = (tmp_path / "niamey.tex").read_text("utf-8")
    assert "beta & 0.6471 & 0.0190" in text
    assert all((tmp_path / name).exists() for name in re.findall(r"[\w-]+\.png", text))
    typeset(tmp_path, "niamey.tex")
