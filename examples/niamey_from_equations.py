"""The classic exercise, from the two equations of the Niamey model. It writes niamey.tex.

python niamey_from_equations.py              the bundled figures for every two weeks
python niamey_from_equations.py Niamey.csv   your copy of the weekly table
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import fitpop as fp
from fitpop import analysis

model = fp.Model(
    equations={"S": "mu*N - (beta/N)*S*I - mu*S", "I": "(beta/N)*S*I - gamma*I - mu*I"},
    derived={"R": "N - S - I", "R0": "beta / (gamma + mu)"},
    phi="expm1(mu * h) / mu",
    name="Niamey",
)
scheme = fp.Mickens(0.1)
print(model.as_flows())

formulas = analysis.equilibrium_formulas(model)
print(formulas)

start, days = {"S": "N - 1", "I": 1}, np.arange(1001)
cases = [(0.5, 0.8, 0.4), (0.2, 0.04, 0.01), (0.8, 0.4, 0.01), (0.8, 0.7, 0.01)]
figure, grid = plt.subplots(2, 4, figsize=(14, 6.5), layout="constrained")
for (beta, gamma, mu), (above, below) in zip(cases, grid.T, strict=True):
    rates = {"beta": beta, "gamma": gamma, "mu": mu, "N": 1000}
    print(analysis.equilibria(model, rates, start))
    run = fp.simulate(model, rates, start, days, scheme)
    fp.plot.trajectory(run, ["S", "I", "R"], ax=above)
    fp.plot.phase_portrait(run, ax=below)
    above.set_title(f"R0 = {analysis.reproduction_number(model, rates, start).R0:.3f}")
    below.set_title("")
figure.savefig("niamey-cases.png")

# The last case again: its equilibria as beta varies.
table = analysis.sweep(
    analysis.equilibria, model, {"beta": np.linspace(0.3, 1.5, 61)}, rates, start
)
fp.plot.bifurcation(table, "I").savefig("niamey-bifurcation.png")

study = (
    fp.load_study("niamey-weekly", data=sys.argv[1]) if sys.argv[1:] else fp.load_study("niamey")
)
problem = study.replace(model=model, initial={"R": None}, solver=scheme)
fit = fp.fit(problem)
optimizers = fp.compare_optimizers(problem)
steps = fp.step_study(problem, steps=[1, 0.5, 0.1, 0.01])
print(fit, optimizers, steps, sep="\n\n")
fp.plot.fit(fit).savefig("niamey-fit.png")
fp.plot.steps(steps).savefig("niamey-steps.png")

sections = {
    "The model": [model.to_latex()],
    "Its equilibria": [formulas.to_latex(), analysis.jacobian_formulas(model).to_latex()],
    "Four cases": [r"\includegraphics[width=\textwidth]{niamey-cases.png}"],
    "The Mickens scheme": [model.to_latex(scheme)],
    "The fit": [fit.to_latex(), r"\includegraphics[width=9cm]{niamey-fit.png}"],
    "Three optimisers": [optimizers.to_latex()],
    "The step": [steps.to_latex()],
}
body = "".join(
    f"\\section{{{name}}}\n" + "\n\n".join(parts) + "\n" for name, parts in sections.items()
)
Path("niamey.tex").write_text(
    "\\documentclass{article}\n\\usepackage{amsmath,graphicx}\n\\usepackage[margin=2cm]{geometry}\n"
    f"\\parindent=0pt \\parskip=1ex\n\\begin{{document}}\n\\small\n{body}\\end{{document}}\n",
    "utf-8",
)
print("\nWrote niamey.tex and its figures. Typeset it with: pdflatex niamey.tex")
