"""Each doubt of an analysis has a code, a subject, and its advice apart from its finding."""

import pickle

import pytest

import fitpop as fp
from fitpop import analysis
from fitpop._core.advice import for_command

DEATH = fp.models.death()
PENDULUM = fp.Model(equations={"x": "v", "v": "-sin(x)"})
GROWING = fp.models.birth_death(), {"b": 2, "d": 1}, {"X": 1}, [0, 0.01]
UNCLEAR = fp.Model(
    flows={"caught": "S -> I: S * I", "other": "S -> V: S * I", "recovery": "I -> R: I"}
)


@pytest.mark.parametrize(
    ("call", "code", "subject", "advice"),
    [
        (lambda: analysis.equilibria(PENDULUM), "more-equilibria", (), "Choose a region"),
        (
            lambda: analysis.extinction(DEATH, until=1, seed=1),
            "censored-runs",
            ("X",),
            "Raise until",
        ),
        (
            lambda: analysis.leap_study(DEATH, steps=[0.01], until=1, seed=1),
            "censored-runs",
            ("X",),
            "Raise until",
        ),
        (
            lambda: analysis.extinction_distribution(*GROWING, limits={"X": 40}),
            "no-moments",
            ("X",),
            "Unless the population",
        ),
        (
            lambda: analysis.final_size(UNCLEAR, {}, {"S": 2, "I": 0.1, "V": 0, "R": 0}),
            "unclear-flow",
            ("other",),
            "If it is none",
        ),
    ],
)
def test_a_warning_is_a_doubt(call, code, subject, advice):
    with pytest.warns(fp.FitpopWarning) as caught:
        result = call()
    doubt = caught[-1].message.args[0]
    assert (doubt.code, doubt.subject) == (code, subject)
    assert doubt.advice.startswith(advice)
    assert advice not in doubt.finding
    if hasattr(result, "warnings"):
        assert pickle.loads(pickle.dumps(result.warnings))[-1].code == code


def test_advice_on_rt_names_a_studys_keys_at_the_command_line():
    with pytest.raises(fp.ModelError, match="in infections= and") as caught:
        analysis.NextGeneration.of(DEATH, None, None)
    assert "in over_time.infections and" in for_command(caught.value.message)
    with pytest.raises(fp.SettingError, match=r"Give infected=\['E', 'I'\]") as caught:
        analysis.NextGeneration.of(fp.models.seir(), None, ["E"])
    assert for_command(caught.value.message).endswith("Set over_time.infected to ['E', 'I'].")
