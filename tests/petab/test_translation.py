"""What the suite leaves out, on problems that are written here, against closed forms."""

import itertools
import math
import re
import sys

import libsbml
import numpy as np
import pandas as pd
import pytest
import sbml_events
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import fitpop as fp
from fitpop.cli import main
from fitpop.model._expression import Expression
from fitpop.model._parser import Node, written
from fitpop.petab._formulas import formula

MATHML = re.compile(r"\{([^{}]*)\}")
FLAGS = 'hasOnlySubstanceUnits="false" boundaryCondition="false" constant="false"'
TIMES = np.array([0.0, 1, 2])


def species(name, home="V", start='initialConcentration="4"'):
    return f'<species id="{name}" compartment="{home}" {start} {FLAGS}/>'


def reaction(rate, takes="A", gives="B", count=1, reversible="false", local=""):
    def side(kind, name, count):
        part = f'<speciesReference species="{name}" stoichiometry="{count}" constant="true"/>'
        return f"<listOf{kind}>{part}</listOf{kind}>"

    local = local and f"<listOfLocalParameters>{local}</listOfLocalParameters>"
    return (
        f'<reaction id="R" reversible="{reversible}">{side("Reactants", takes, 1)}'
        f"{side('Products', gives, count)}<kineticLaw>{{{rate}}}{local}</kineticLaw></reaction>"
    )


def event(trigger, new="A + 10", spent="true", more="", name="E"):
    return (
        f'<event id="{name}" useValuesFromTriggerTime="true"><trigger initialValue="{spent}" '
        f'persistent="true">{{{trigger}}}</trigger>{more}<listOfEventAssignments>'
        f'<eventAssignment variable="A">{{{new}}}</eventAssignment>'
        "</listOfEventAssignments></event>"
    )


def sbml(root="", **lists):
    """A turns into B. A formula in braces becomes MathML."""
    lists = {
        "FunctionDefinitions": "",
        "Compartments": "".join(
            f'<compartment id="{name}" size="{size}" constant="false" spatialDimensions="3"/>'
            for name, size in (("V", 2), ("W", 0.5))
        ),
        "Species": species("A") + species("B"),
        "Parameters": '<parameter id="k" value="9" constant="true"/>'
        '<parameter id="u" value="1" constant="false"/>',
        "Reactions": reaction("V * k * A"),
    } | lists
    body = "".join(f"<listOf{key}>{one}</listOf{key}>" for key, one in lists.items() if one)

    def mathml(match):
        return libsbml.writeMathMLToString(libsbml.parseL3Formula(match[1])).partition("?>")[2]

    return (
        '<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2" '
        f"{root}><model>{MATHML.sub(mathml, body)}</model></sbml>"
    )


@pytest.fixture
def write(tmp_path):
    """Tables have | between cells and / between rows."""

    def write(model=None, observed="A", version=2, yaml="", **tables):
        tables = {
            "parameter": "parameterId|lowerBound|upperBound|nominalValue|estimate / k|0|10|0.5|1",
            "observable": f"observableId|observableFormula|noiseFormula / y|{observed}|1",
            "measurement": "observableId|time|measurement / y|0|4 / y|1|2 / y|2|1",
        } | tables
        (tmp_path / "m.xml").write_text(model or sbml(), "utf-8")
        lines = [f"format_version: {version}", yaml]
        lines += ["model_files: {m: {language: sbml, location: m.xml}}"] * (version == 2)
        lines += ["sbml_files: [m.xml]"] * (version == 1)
        for kind, text in tables.items():
            (tmp_path / f"{kind}.tsv").write_text(text.replace(" / ", "\n").replace("|", "\t"))
            lines.append(f"{kind}_files: [{kind}.tsv]")
        (tmp_path / "p.yaml").write_text("\n".join(lines))
        return tmp_path / "p.yaml"

    return write


def predicted(file):
    return fp.load_study(file).predict()["predicted"].to_numpy()


DECAY = 4 * np.exp(-0.5 * TIMES)
TWICE = '<functionDefinition id="f">{lambda(k, x, 2 * k * x)}</functionDefinition>'


@pytest.mark.parametrize(
    ("lists", "observed", "expected", "flows"),
    [
        ({"Species": species("A") + species("B", "W", 'initialAmount="1"')},
         "B", 2 + 4 * (4 - DECAY), 2),
        ({"Reactions": reaction("V * k * A", count=0.5)}, "B", 4 + (4 - DECAY) / 2, 0),
        ({"Reactions": reaction("V * (k * A - k * B / 3)", reversible="true")}, "A",
         2 + 2 * np.exp(-2 / 3 * TIMES), 2),
        ({"Reactions": reaction("V * k * A * cos(pi)", reversible="true")}, "A", 16 / DECAY, 0),
        ({"Species": species("A").replace('Condition="false"', 'Condition="true"') + species("B")},
         "B", 4 + 2 * TIMES, 1),
        ({"FunctionDefinitions": TWICE, "Reactions": reaction("f(A, k)")}, "R", DECAY, 1),
        ({"Rules": '<rateRule variable="V">{1}</rateRule>'}, "A * V", 2 * DECAY, 0),
        ({"Rules": '<assignmentRule variable="u">{log(2, 8) + root(3, 8) + log10(10) + time}'
          "</assignmentRule>"}, "u + k", 6.5 + TIMES, 1),
        ({"Events": event("A > 3")}, "A", DECAY, 1),
        ({"Events": event("A > 3", spent="false")}, "A", 3.5 * DECAY, 1),
        ({"Events": event("A < 2", "4")}, "A", DECAY * [1, 1, 2], 1),
    ],
    ids=["compartments", "half", "reversible", "backwards", "boundary", "function", "dilution",
         "rule", "spent", "at the start", "threshold"],
)  # fmt: skip
def test_a_model_keeps_its_meaning(write, lists, observed, expected, flows):
    file = write(sbml(**lists), observed)
    np.testing.assert_allclose(predicted(file), expected, rtol=1e-6)
    assert len(fp.load_study(file).model.flows) == flows


@pytest.mark.slow
def test_drawn_events_follow_the_rules_of_sbml_or_are_refused_by_name(tmp_path):
    refusals = []
    for events, rows in itertools.islice(sbml_events.models(seed=0), 24):
        try:
            problem = fp.load_study(sbml_events.written(events, tmp_path))
            found = sbml_events.predicted(problem)
        except fp.FitpopError as error:
            refusals.append(str(error))
            continue
        assert set(problem.model.states) <= set(sbml_events.START)
        np.testing.assert_allclose(found, rows, rtol=1e-6, atol=1e-7, err_msg=str(events))
    assert len(refusals) <= 4
    assert all(re.search(r"[Ee]vent 'e\d'", refusal) for refusal in refusals)


TURNOVER = reaction("V * (k * A - u)")
RESTED = {
    "condition": "conditionId|targetId|targetValue / more|u|3 / less|A|1 / now|A|time",
    "measurement": "observableId|experimentId|time|measurement / y|e|10|0",
}


@pytest.mark.parametrize(
    ("trigger", "spent", "before", "after", "expected"),
    [
        ("u > 2", "true", "", "more", 12),
        ("u > 2", "false", "more", "", 6),
        ("A < 1.5", "true", "", "less", 11),
        ("A > 1.5", "false", "", "", 2),
        ("A > 7", "true", "", "now", 20),
    ],
)
def test_a_trigger_goes_on_from_what_it_was_at_rest(write, trigger, spent, before, after, expected):
    model = sbml(
        Reactions=TURNOVER.replace('species="B"', 'species="C"'),
        Species=species("A") + species("C").replace('Condition="false"', 'Condition="true"'),
        Events=event(trigger, spent=spent),
    )
    periods = f"experimentId|time|conditionId / e|-inf|{before} / e|10|{after}"
    problem = fp.load_study(write(model, experiment=periods, **RESTED))
    assert problem.model.states == ("A",)
    assert problem.predict()["predicted"].tolist() == pytest.approx([expected])


def test_a_period_begins_before_the_events_of_its_time(write):
    file = write(
        sbml(Events=event("time >= 1", "2 * A") + event("time >= 1 && A > 2", "0", name="F")),
        condition="conditionId|targetId|targetValue / one|A|1",
        experiment="experimentId|time|conditionId / e|0| / e|1|one",
        measurement="observableId|experimentId|time|measurement / y|e|1|0",
    )
    assert predicted(file) == pytest.approx([2])


@pytest.mark.parametrize(
    "rate",
    ["piecewise(V * k * A, time < 9)", "piecewise(0, A == 0 || time == 1, V * k * A)"],
)
def test_a_piecewise_rate_may_lack_a_last_value_or_test_equality(write, rate):
    assert predicted(write(sbml(Reactions=reaction(rate)))) == pytest.approx(DECAY, rel=1e-6)


def test_a_rate_is_undefined_where_no_piece_holds(write):
    with pytest.raises(fp.SolverError, match="t = 1, .*undefined"):
        predicted(write(sbml(Reactions=reaction("piecewise(k * A, time < 1)"))))


def test_an_event_that_is_set_off_twice_with_values_to_keep_is_refused_in_the_run(write):
    flips = event("time >= 1", "0", name="off") + event("time >= 1", "9", name="on")
    problem = fp.load_study(write(sbml(Events=flips + event("time >= 1 && A > 1"))))
    with pytest.raises(fp.SolverError, match="event 'E'"):
        problem.predict()


def test_local_parameters_hide_global_ones_and_can_be_mapped(write):
    model = sbml(Reactions=reaction("V * u * A", local='<localParameter id="u" value="0.5"/>'))
    np.testing.assert_allclose(predicted(write(model, "A * k")), DECAY / 2, rtol=1e-6)
    parameter = "parameterId|lowerBound|upperBound|nominalValue|estimate / t|0|9|1|true"
    problem = fp.load_study(
        write(model, parameter=parameter, mapping="petabEntityId|modelEntityId / t|R.u")
    )
    assert (list(problem.free), problem.notes) == (["t_"], ("t is called t_ here.",))
    np.testing.assert_allclose(problem.predict()["predicted"], DECAY**2 / 4, rtol=1e-6)


def test_experiments_may_differ_in_everything(write):
    file = write(
        sbml(Reactions=reaction("V * (k * u * A - B)")),
        condition="conditionId|targetId|targetValue / two|u|2 / six|u|12 * k / add|A|A + B / "
        "off|u|0",
        experiment="experimentId|time|conditionId / rest|-inf|two / rest|0|six / late|5|six / "
        "steps|0|two / steps|1|add / steps|2|off / end|0|six",
        measurement="observableId|experimentId|time|measurement / y|rest|1|0 / y|late|6|0 / "
        "y|steps|3|0 / y|end|inf|0 / y||0|0",
    )
    towards_two = 2 + 2 * math.exp(-4)
    b = 6 - 2 * math.exp(-2)
    expected = [towards_two, towards_two, 12 - b * math.exp(-1), 2, 4]
    np.testing.assert_allclose(predicted(file), expected, rtol=1e-6)
    assert fp.load_study(file).groups == ("rest", "late", "steps", "end at rest", "default")


@pytest.mark.parametrize(("version", "expected"), [(1, 1), (2, 2)])
def test_only_version_2_keeps_what_was_set_for_rest(write, version, expected):
    tables = {
        1: {
            "condition": "conditionId|u / before|2 / after|",
            "measurement": "observableId|preequilibrationConditionId|simulationConditionId|time|"
            "measurement / y|before|after|1|0",
        },
        2: {
            "condition": "conditionId|targetId|targetValue / before|u|2",
            "experiment": "experimentId|time|conditionId / e|-inf|before",
            "measurement": "observableId|experimentId|time|measurement / y|e|1|0",
        },
    }
    assert predicted(write(None, "u + A", version, **tables[version])) == pytest.approx([expected])


def test_a_condition_after_two_others_is_two_groups(write):
    file = write(
        sbml(Reactions=reaction("V * (k * u * A - B)")),
        version=1,
        condition="conditionId|u / a|2 / b|6 / c|",
        measurement="observableId|preequilibrationConditionId|simulationConditionId|time|"
        "measurement / y|a|c|0|0 / y|b|c|0|0 / y|b|a|0|0",
    )
    table = fp.load_study(file).predict()
    found = dict(zip(table["group"], table["predicted"], strict=True))
    assert found == pytest.approx({"a then c": 4, "b then c": 2, "a": 2})


def test_placeholders_take_numbers_and_parameters_row_by_row(write):
    file = write(
        parameter="parameterId|nominalValue|estimate / k|0.5|0 / s|3|0",
        observable="observableId|observableFormula|noiseFormula|noiseDistribution|"
        "observablePlaceholders / y|c * A|y / 9|log-laplace|c".replace("y / 9", "y/9"),
        measurement="observableId|time|measurement|observableParameters / y|0|4|s / "
        "y|1|2|2 / y|2|1|5",
    )
    means = DECAY * [3, 2, 5]
    expected = -stats.loglaplace(9 / means, scale=means).logpdf([4, 2, 1]).sum()
    assert fp.load_study(file).objective() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        ("parameterScaleNormal|-1;2", stats.norm(-1, 2)),
        ("parameterScaleLaplace|-1;2", stats.laplace(-1, 2)),
        ("parameterScaleUniform|-2;1", stats.uniform(-2, 3)),
    ],
)
def test_a_prior_on_the_logarithm_is_the_same_distribution(write, prior, law):
    parameter = (
        "parameterId|parameterScale|lowerBound|upperBound|estimate|objectivePriorType|"
        f"objectivePriorParameters / k|log10|0.01|1|1|{prior}"
    )
    problem = fp.load_study(write(parameter=parameter))
    assert problem.free["k"].start == pytest.approx(0.1)
    assert problem.free["k"].prior.cdf([0.1, 0.7]) == pytest.approx(law.cdf(np.log10([0.1, 0.7])))
    assert "mode" in problem.notes[0]


def test_other_measurements_can_be_given(write):
    data = pd.DataFrame({"observableId": "y", "time": [2.0, 0], "measurement": [1, 2]})
    assert fp.load_study(write(), data).predict()["observed"].tolist() == [2, 1]


def test_no_command_overwrites_a_table_of_the_problem(write, tmp_path, capsys):
    assert main(["simulate", str(write()), "--export", str(tmp_path / "measurement.tsv")])
    assert "it is the study or its data" in " ".join(capsys.readouterr().err.split())


COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'
DOUBLING = "".join(
    f'<functionDefinition id="f{n + 1}">{{lambda(x, f{n}(x) / f{n}(x + 1))}}</functionDefinition>'
    for n in range(40)
)
DOUBLING += '<functionDefinition id="f0">{lambda(x, 2 * x)}</functionDefinition>'
TIMED = "observableId|experimentId|time|measurement / y|e|inf|0"


@pytest.mark.parametrize(
    ("stated", "message"),
    [
        ({"model": sbml(Rules="<algebraicRule>{u - 1}</algebraicRule>")}, "algebraic rule"),
        ({"model": sbml(Constraints="<constraint>{A > 0}</constraint>")}, "constraint"),
        ({"model": sbml(Events=event("A < 1", more="<delay>{1}</delay>"))}, "delay of event 'E'"),
        ({"model": sbml(Events=event("A < 1", more="<priority>{1}</priority>"))}, "priority"),
        ({"model": sbml(Events=event("A < 1", more="<delay>{k - 0.5}</delay>"))}, "delay of event"),
        ({"model": sbml(Events=event("A == 1"))}, "Event 'E'.*only for an instant"),
        ({"model": sbml(Reactions=reaction("delay(A, 1)"))}, "reaction R.*'delay'"),
        ({"model": sbml(Reactions=reaction("arctan(A)"))}, "'arctan'"),
        ({"model": sbml(Rules='<assignmentRule variable="V">{time}</assignmentRule>')},
         "compartment V"),
        ({"model": sbml(Rules='<assignmentRule variable="u">{u}</assignmentRule>'),
          "observed": "u"}, "itself"),
        ({"model": sbml(Species=species("A", start="") + species("B"))}, "'A' has no value"),
        ({"model": sbml().replace("<model>", '<model conversionFactor="u">')}, "conversionFactor"),
        ({"model": sbml(COMP).replace("</model>", "<comp:listOfSubmodels/></model>")},
         "package.*comp"),
        ({"model": sbml(FunctionDefinitions=DOUBLING, Reactions=reaction("f40(A)"))},
         "over 10,000 terms"),
        ({"model": "<a>" * 1000 + "</a>" * 1000}, "nests deeper"),
        ({"model": "not XML"}, "not XML"),
        ({"model": "<sbml/>"}, "not valid SBML"),
        ({"observed": "__import__('os')"}, "Cannot read"),
        ({"observed": "(" * 500 + "A" + ")" * 500}, "nests deeper"),
        ({"observed": "C"}, "observable y: Unknown name 'C'"),
        ({"observed": "observableParameter1_y"}, "Row 1 .* has 0 observableParameters"),
        ({"yaml": "extensions: {sciml: {version: 1, required: true}}"}, "extension 'sciml'"),
        ({"yaml": "other_files: [x]"}, "key 'other_files'"),
        ({"yaml": "mapping_files: ['file:///x.tsv']"}, "address is not supported"),
        ({"yaml": "mapping_files: [x.tsv]"}, "no file"),
        ({"yaml": "id: !!python/name:os.getcwd"}, "not YAML"),
        ({"version": 3}, "version 3"),
        ({"mapping": "petabEntityId|modelEntityId / a|A"}, "mapping of a"),
        ({"parameter": "parameterId|nominalValue|estimate / A|1|0"}, "A is in the table"),
        ({"parameter": "parameterId|nominalValue|estimate / k|x|0"}, "'x' as nominalValue"),
        ({"parameter": "parameterId|lowerBound|upperBound|estimate|priorDistribution / "
          "k|0|1|1|beta"}, "prior 'beta'"),
        ({"observable": "observableId|observableFormula|noiseFormula|noiseDistribution / y|A|1|t"},
         "noiseDistribution 't'"),
        ({"measurement": "observableId|time|measurement / z|0|1"}, "observable 'z'"),
        ({"measurement": "observableId|time|measurement / y|-1|1"}, "before its experiment"),
        ({"measurement": "observableId|time|measurement / y|1|nan"}, "has no measurement"),
        ({"measurement": "observableId|time|measurement / y|inf|1", "observed": "time"},
         "depends on time"),
        ({"measurement": TIMED, "experiment": "experimentId|time|conditionId / e|0| / e|1|c",
          "condition": "conditionId|targetId|targetValue / c|A|1"}, "time inf, after e"),
        ({"measurement": TIMED, "experiment": "experimentId|time|conditionId / e|0|c",
          "condition": "conditionId|targetId|targetValue / c|a|1"}, "target 'a'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)  # fmt: skip
def test_what_is_not_supported_is_refused_by_name(write, stated, message):
    with pytest.raises(fp.FitpopError, match=f"^p.yaml: .*{message}"):
        fp.load_study(write(**stated))


def test_the_xml_loads_no_other_file(write, tmp_path):
    (tmp_path / "other.txt").write_text("<listOfUnitDefinitions/>")
    entity = f'<!DOCTYPE sbml [<!ENTITY other SYSTEM "{(tmp_path / "other.txt").as_uri()}">]>'
    with pytest.raises(fp.ModelError, match="DOCTYPE"):
        fp.load_study(write(entity + sbml().replace("<model>", "<model>&other;")))


def test_the_extra_is_named_where_it_is_missing(write, monkeypatch):
    for name in [name for name in sys.modules if name.startswith("fitpop.petab.")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(fp.SettingError, match=r"pip install 'fitpop\[petab\]'"):
        fp.load_study(write())


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-2^2 + 2^3^2 + 2**-1", 508.5),
        ("8 / 4 / 2 - 3 - (1 - 2)", -1),
        ("log(8, 2) + log(exp(2)) + ln(1) + log10(100) + log2(4)", 9),
        ("piecewise(1, 2 < 1, 2, !(1 == 2) && true, 3) + (1 < 2 || false)", 3),
        ("tan(1) + sinh(1) + sech(2)", math.tan(1) + math.sinh(1) + 1 / math.cosh(2)),
        ("sign(-3) + min(4, 2) + pow(2, 3) + abs(-.5e1)", 14),
    ],
)
def test_formulas_follow_petabs_syntax(text, expected):
    assert Expression.parse(written(formula(text, "")), "").evaluate({}) == pytest.approx(expected)


def _operations(parts):
    one, two = st.tuples(parts), st.tuples(parts, parts)
    inverted = st.tuples(parts, one.map(lambda args: Node("inv", args)))
    test = st.builds(Node, st.sampled_from(["<", ">="]), two)
    test |= st.builds(Node, st.sampled_from(["and", "or"]), st.tuples(test, test))
    return (
        st.builds(Node, st.sampled_from(["neg", "sin"]), one)
        | st.builds(Node, st.sampled_from(["sum", "product", "pow", "min"]), two)
        | st.builds(Node, st.just("product"), inverted)
        | st.builds(Node, st.just("if"), st.tuples(test, parts, parts))
    )


LEAVES = [
    Node("name", (), "x"),
    Node("name", (), "if"),
    *(Node("number", (), v) for v in (-2.0, 3.0, 1e-7)),
]


@pytest.mark.slow
@settings(max_examples=40)
@given(st.recursive(st.sampled_from(LEAVES), _operations, max_leaves=12))
def test_a_written_tree_reads_back_to_the_same_value(tree):
    values = {"x": np.float64(0.7), "if": np.float64(-1.3)}
    found = Expression.parse(written(tree), "").evaluate(values)
    np.testing.assert_allclose(found, Expression("", tree).evaluate(values), rtol=1e-9)
