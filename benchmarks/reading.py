"""Time and peak memory of reading a CSV file."""

import tempfile
import timeit
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
from common import LINEAR, Result, show

from fitpop.tables import read_table


def measure(rows: int) -> tuple[float, float]:
    """Seconds and peak megabytes, for a date, a label, a count and a rate."""
    random = np.random.default_rng(1)
    table = {
        "date": np.datetime64("2000-01-01") + np.arange(rows) // 100,
        "district": [f"district {row % 100}" for row in range(rows)],
        "cases": random.poisson(50, rows),
        "rate": random.random(rows),
    }
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "counts.csv"
        pd.DataFrame(table).to_csv(file, index=False)
        seconds = min(timeit.repeat(lambda: read_table(file), number=1, repeat=3))
        tracemalloc.start()
        assert np.array_equal(read_table(file)["cases"], table["cases"])
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return seconds, peak / 1e6


def run() -> list[Result]:
    (small_time, small_peak), (time, peak) = measure(100_000), measure(1_000_000)
    peer, agreement = "10 × a tenth of it", "the counts written"
    return [
        Result("reading a million rows", peer, time, 10 * small_time, LINEAR, agreement),
        Result("its peak memory", peer, peak, 10 * small_peak, LINEAR, agreement, "MB"),
    ]


if __name__ == "__main__":
    show(run())
