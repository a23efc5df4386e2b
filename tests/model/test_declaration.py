import pytest

import fitpop as fp
from fitpop.compiler._mickens import single_source
from fitpop.compiler._rates import rates_source

SIR = {"infection": "S -> I: beta * S * I / N", "recovery": "I -> R: gamma * I"}


def test_states_and_parameters_follow_from_the_flows():
    model = fp.Model(flows=SIR)
    assert (model.states, model.parameters) == (("S", "I", "R"), ("beta", "N", "gamma"))


@pytest.mark.parametrize(
    ("declaration", "cause"),
    [
        ({"states": ["S", "I", "Rec"], "flows": SIR}, "Unknown state 'R'. Did you mean 'Rec'"),
        ({"states": ["S", "I", "R", "S"], "flows": SIR}, "'S' is declared twice"),
        ({"states": "SIR", "flows": SIR}, "list of names"),
        ({"flows": {"infection": "S to I: 1"}}, "source -> target: rate"),
        ({"flows": {"infection": "S -> I"}}, "source -> target: rate"),
        ({"flows": {"split": "S -> 0.5 I: S"}}, "'0.5 I' in flow 'split'"),
        ({"flows": {"idle": "S -> S: 1"}}, "changes no state"),
        ({"flows": {"ageing": "-> t: 1"}}, "stands for time"),
        ({"flows": SIR, "equations": {"x": "1"}}, "not both"),
        ({}, "either flows or equations"),
        ({"states": ["x", "v"], "equations": {"x": "v"}}, "'v' has no equation"),
        ({"flows": SIR, "derived": {"R0": "beta / gama"}}, "Did you mean 'gamma'"),
        ({"flows": SIR, "derived": {"S": "gamma"}}, "has the name of a parameter"),
        ({"flows": {"w": "I ->: g * I[t-tau]"}}, r"For a delay, write I\(t-tau\)"),
        ({"states": lambda t, y: -y}, "as a Python function"),
        ({"flows": SIR, "phi": "2 * h"}, "must approach h"),
        ({"flows": {"care": "I ->: I if I == 5 else 5"}}, "only for an instant"),
        ({"flows": {"loss": "I ->: incidence(loss)"}}, "belongs in an observation"),
        ({"equations": {f"x{i}": "1" for i in range(501)}}, "above the limit of 500"),
        ({"flows": {f"f{i}": "-> x: 1" for i in range(2001)}}, "above the limit of 2,000"),
    ],
)
def test_a_wrong_declaration_is_refused_with_its_cause(declaration, cause):
    with pytest.raises(fp.ModelError, match=cause):
        fp.Model(**declaration)


def test_no_text_of_the_user_reaches_generated_source():
    model = fp.Model(flows={"marker\nflow": "marker_a -> marker_b: `marker rate` * marker_a"})
    counted = tuple(model.flows)
    assert "marker" not in rates_source(model, counted) + single_source(model, "h", 2, counted)


def test_a_name_stays_text_in_a_terminal_and_a_notebook():
    model = fp.Model(flows={"<i>flow": "-> X: 1"}, name="<script>\x1b[2J")
    assert "\x1b" not in repr(model)
    assert "<script>" not in model._repr_html_()
    assert "<i>" not in model._repr_html_()
