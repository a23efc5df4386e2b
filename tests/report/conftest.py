import dataclasses
import warnings

import problems
import pytest

import fitpop as fp

MARKUP = '<script>alert(1)</script><img src=x onerror="alert(2)">{{ 6 * 7 }} & $\\nope$'


@pytest.fixture(scope="package")
def markup():
    return MARKUP


@pytest.fixture(scope="package")
def everything():
    """Every argument of `write`, for Niamey under names that are markup, or too long to wrap."""
    plain = problems.biweekly()
    problem = dataclasses.replace(
        plain,
        model=dataclasses.replace(plain.model, name=MARKUP),
        observe=[dataclasses.replace(plain.observe[0], label=MARKUP)],
        title=MARKUP,
        notes=[MARKUP, "unbroken" * 40, "turned \u202eround, half a pair \ud800"],
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fp.FitpopWarning)
        fit = fp.fit(problem)
        posterior = fp.sample(fit, seed=1)
        return {
            "fit": fit,
            "comparison": fp.compare_optimizers(problem),
            "steps": fp.step_study(problem, [2, 1, 0.1]),
            "profiles": [fp.profile(fit, "beta")],
            "bootstrap": fp.bootstrap(fit, 40, seed=1),
            "posterior": posterior,
            "forecast": fp.forecast(posterior, until=238),
        }


@pytest.fixture(scope="package")
def full_report(everything, tmp_path_factory):
    return fp.report.write(tmp_path_factory.mktemp("report") / "full.html", **everything)
