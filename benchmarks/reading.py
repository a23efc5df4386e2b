"""Time and peak memory of reading a CSV file. Run: python benchmarks/reading.py"""

import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

from fitpop.tables import read_table


def measure(rows: int) -> tuple[float, float]:
    """Seconds of processor time and peak megabytes, for a date, a label, a count and a rate."""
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
        start = time.process_time()
        read_table(file)
        seconds = time.process_time() - start
        tracemalloc.start()
        read_table(file)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return seconds, peak / 1e6


if __name__ == "__main__":
    for rows in (100_000, 1_000_000):
        print("{:>9,} rows {:6.2f} s {:5.0f} MB".format(rows, *measure(rows)))
