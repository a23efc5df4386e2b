"""Feeds one of our readers with damaged input: `python fuzzing.py READER SEED COUNT FOLDER`.

Each input must end in a result or a FitpopError, within the caps. Anything else ends the process,
and is left in the file "input".
"""

import random
import re
import resource
import shutil
import signal
import sys
import warnings
from pathlib import Path

import sbml_events

import fitpop as fp
from fitpop import compiler
from fitpop.model import Expression

SECONDS, BYTES = 3, 4 << 30
ODD = ["", "0", "-1", "1e308", "1e-320", "1e999", "nan", "inf", "-inf", "9" * 400, "true", "t",
       "time", "x", "β", "\0", "\n", "\t", ";", "(", ")", "[", "]", "[]", "{}", "[[1]]", '"', '""',
       "`", "^", "2021-02-30", "2021-03-01", "&a", "*a", "exp(", " if ", "%", ","]  # fmt: skip
FORMULAS = [
    "b * S * I / N if t < t1 and I >= 2 else exp(-k * (t % 7))^2 / (1 + exp(x))",
    "min(log(1 + exp(x)), sqrt(abs(`a b`)), floor(t / 2)) - C[child, adult]",
]
MATHML = ["plus", "minus", "times", "divide", "power", "root", "log", "ln", "exp", "abs", "floor",
          "ceiling", "rem", "quotient", "xor", "not", "and", "or", "implies", "eq", "neq", "gt",
          "leq", "min", "max", "sinh", "sec", "factorial"]  # fmt: skip
LEAVES = ["<ci>x</ci>", "<ci>u</ci>", "<ci>decay</ci>", "<ci>none</ci>", "<cn>0</cn>", "<true/>",
          "<cn>-2</cn>", "<cn>1e308</cn>", "<pi/>", "<infinity/>", "<piecewise/>", "<apply/>",
          '<cn type="rational">1<sep/>0</cn>', "<lambda><ci>x</ci></lambda>"]  # fmt: skip
TABLES = {
    "parameter": "parameterId lowerBound upperBound nominalValue estimate priorDistribution "
    "priorParameters\non 0.1 9 1 true normal 1;2\ns 0 5 1 true",
    "observable": "observableId observableFormula noiseFormula observablePlaceholders\n"
    "seen c1*A+piecewise(x,time>1,u) s c1",
    "condition": "conditionId targetId targetValue\nlow A on/2\nhigh y A+1",
    "experiment": "experimentId time conditionId\ne -inf low\ne 0 high\ne 2 low\nf 1 high",
    "measurement": "observableId experimentId time measurement observableParameters\n"
    "seen e 1 2 s\nseen e 3 2 1\nseen f 2 1 2",
}


def damaged(rng, text):
    """With a few words dropped, repeated, swapped, or replaced by odd ones."""
    words = re.findall(r"[\w.]+|.", text, re.DOTALL)
    for _ in range(rng.choice([1, 1, 2, 4])):
        places = [at for at, word in enumerate(words) if word[:1].isalnum() or rng.random() < 0.05]
        at = rng.choice(places or [0])
        stretch = "".join(words[at : at + rng.randint(1, 6)]) * rng.choice([2, 60, 3000])
        words[at] = rng.choice(
            [rng.choice(ODD), rng.choice(ODD), words[rng.choice(places or [0])], stretch]
        )
    return "".join(words)


def mathml(rng, depth):
    if not depth or rng.random() < 0.2:
        return rng.choice(LEAVES[:2] * 12 + LEAVES)
    parts = [mathml(rng, min(depth - 1, 1)) for _ in range(rng.choice([0, 1, 1, 1, 2]))]
    parts.append(mathml(rng, depth - 1))
    if rng.random() < 0.15:
        return f"<piecewise><piece>{''.join(parts)}</piece></piecewise>"
    return f"<apply><{rng.choice(MATHML)}/>{''.join(parts)}</apply>"


def write_code(model):
    compiler.rates_source(model, ())
    compiler.jumps_source(model)


def expression(rng, folder):
    yield (text := damaged(rng, rng.choice(FORMULAS)))
    read = Expression.parse(text, "it")
    read.differentiate(dict.fromkeys(read.names, 2.0), {"x": 1.0})
    write_code(
        fp.Model(equations={"I": text}, events={"e": fp.Event(f"I > ({text})", {"I": text})})
    )


def study(rng, folder):
    source = Path(__file__).parent / "study"
    shutil.copy(source / "format-2.csv", folder)
    yield (text := damaged(rng, (source / "format-2.toml").read_text("utf-8")))
    (folder / "s.toml").write_text(text, "utf-8")
    fp.load_study(folder / "s.toml")


def petab(rng, folder):
    file = sbml_events.written(sbml_events.draw(rng), folder)
    file.write_text(file.read_text() + "\ncondition_files: [condition.tsv]")
    file.write_text(file.read_text() + "\nexperiment_files: [experiment.tsv]")
    for kind, text in TABLES.items():
        (folder / f"{kind}.tsv").write_text(text.replace(" ", "\t"))
    victim = rng.choice([file, folder / "m.xml", *(folder / f"{kind}.tsv" for kind in TABLES)])
    yield (text := damaged(rng, victim.read_text()))
    victim.write_text(text, "utf-8")
    fp.load_study(file)


def math(rng, folder):
    file = sbml_events.written(sbml_events.draw(rng), folder)
    text = (folder / "m.xml").read_text()
    old = rng.choice([*re.finditer(r"(?<=MathML\">).*?(?=</math>)", text, re.DOTALL)])
    yield (new := mathml(rng, rng.choice([1, 2, 3, 60])))
    (folder / "m.xml").write_text(text[: old.start()] + new + text[old.end() :])
    write_code(fp.load_study(file).model)


if __name__ == "__main__":
    reader, rng, folder = globals()[sys.argv[1]], random.Random(sys.argv[2]), Path(sys.argv[4])
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_DATA, (BYTES, BYTES))
    warnings.simplefilter("ignore", fp.FitpopWarning)
    results = 0
    for index in range(int(sys.argv[3])):
        steps = reader(rng, folder)
        (folder / "input").write_text(next(steps), "utf-8")
        signal.setitimer(signal.ITIMER_PROF, SECONDS * (1 if index else 5))  # The first imports.
        try:
            next(steps, None)
            results += 1
        except fp.FitpopError:
            pass
    print(results)
