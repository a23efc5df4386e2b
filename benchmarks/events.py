"""SBML events against libRoadRunner, on 500 small models that are drawn at random.

Only models whose result does not depend on the order of simultaneous events are used, since SBML
leaves that open. Where the programs differ, the tests' reading of the rules in fractions decides.
"""

import itertools
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import roadrunner

import fitpop as fp

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import sbml_events

MODELS = 500


def by_roadrunner(events):
    runner = roadrunner.RoadRunner(sbml_events.sbml(events))
    runner.timeCourseSelections = [*sbml_events.START]
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-10, 1e-12
    return np.array(runner.simulate(times=sbml_events.TIMES))


def agree(first, second):
    return np.allclose(first, second, rtol=1e-6, atol=1e-7)


def outcome(events, exact, folder):
    try:
        ours = sbml_events.predicted(fp.load_study(sbml_events.written(events, folder)))
    except fp.FitpopError as error:
        is_named = any(f"'e{at}'" in str(error) for at in range(len(events)))
        return "refused, naming the event" if is_named else "**failed**"
    if not agree(ours, exact):
        return "**differs from the rules**"
    try:
        theirs = by_roadrunner(events)
    except RuntimeError:
        return "agrees with the rules, where libRoadRunner fails"
    if agree(ours, theirs):
        return "agrees with the rules and with libRoadRunner"
    return "agrees with the rules, where libRoadRunner does not"


if __name__ == "__main__":
    roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
    drawn = itertools.islice(sbml_events.models(seed=2, in_any_order=True), MODELS)
    with tempfile.TemporaryDirectory() as folder:
        counts = Counter(outcome(*model, Path(folder)) for model in drawn)
    print("| fitpop | models |\n| --- | --- |")
    for name, count in counts.most_common():
        print(f"| {name} | {count} |")
    sys.exit(any(name.startswith("**") for name in counts))
