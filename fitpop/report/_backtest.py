"""The section on how past forecasts would have done."""

from fitpop.report._blocks import Section, illustration, table
from fitpop.report._results import TOPICS, Results


def backtest(results: Results) -> Section | None:
    if (result := results.backtest) is None:
        return None
    from fitpop.plot import backtest_panels

    caption = "Each forecast is from a fit to the data as they stood when it begins."
    scores = (
        f"By rows ahead: the share of the values in the bands, and the weighted interval score, "
        f"beside those of {result.baseline}. The seed was {result.seed}."
    )
    blocks = [
        illustration(caption, lambda: backtest_panels(result)),
        table(scores, *result._summary().tables),
    ]
    return Section("backtest", TOPICS["backtest"], blocks)
