"""A solver's errors and doubts keep their advice for the command line."""

import pytest

import fitpop as fp
from fitpop._core.advice import for_command
from fitpop.model import Example

SIR = fp.models.sir()
DECAY = fp.Model(equations={"X": "-1"}, example=Example({}, {"X": 1}, 1))
GROWTH = fp.Model(flows={"birth": "-> X: X"}, example=Example({}, {"X": 5}, 50))
NOISY = fp.Model(flows={"death": "X ->: X"}, white_noise={"death": 1})


@pytest.mark.parametrize(
    ("model", "arguments", "flag"),
    [
        (DECAY, {"solver": fp.Mickens(0.1)}, "Use --solver ode,"),
        (DECAY, {"solver": fp.Gillespie()}, "use --solver ode."),
        (SIR, {"replicates": 2}, "--replicates has no use. Use --solver gillespie or"),
        (SIR, {"replicates": 2, "solver": fp.LinearNoise()}, "give --solver gillespie."),
        (SIR, {"solver": fp.Euler(50), "times": [0, 250]}, "use --solver mickens --step H or"),
        (GROWTH, {"solver": fp.Gillespie(max_events=9), "seed": 1}, "--solver tau-leap --step H."),
        (NOISY, {"solver": fp.Gillespie(), "initial": {"X": 5}, "times": [0, 1]}, "--solver euler"),
        (SIR, {"initial": {"S": 9}}, "--initial"),
        (SIR, {"initial": {"S": 9, "I": -1, "R": 0}}, "--initial"),
        (SIR, {"initial": {"S": 9, "I": "1 / 0", "R": 0}}, "--initial"),
        (SIR, {"initial": {"S": 9, "I": 0.5, "R": 0}, "solver": fp.Gillespie()}, "--initial"),
    ],
)
def test_an_error_names_a_flag_at_the_command_line_only(model, arguments, flag):
    with pytest.raises(fp.FitpopError) as caught:
        fp.simulate(model, **arguments)
    command = for_command(caught.value.message)
    assert flag in command
    assert "fp." not in command
    assert "--" not in str(caught.value)


def test_doubts_about_a_step_say_so():
    model = fp.Model(flows={"death": "X ->: X"})
    with pytest.warns(fp.FitpopWarning):
        run = fp.simulate(model, {}, {"X": 500}, [0, 3], fp.TauLeap(4), seed=1)
    shortened, limited = run.warnings
    assert shortened.code == limited.code == "step"
    assert limited.subject == ("death",)
    assert for_command(limited.advice) == "Shorten the step, or use --solver gillespie."
