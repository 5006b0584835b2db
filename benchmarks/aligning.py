"""`align` on a table of genes by samples, beside pandas' transpose of it."""

import numpy as np
import pandas as pd

import qascreen as qa

from .harness import features, print_records, seconds

GENES = 20_000
SAMPLES = 1000


def expression_table(samples: list[str]) -> pd.DataFrame:
    """Draw a row for each gene. The columns lie apart in memory, as `read_csv` leaves them."""
    columns = {"gene": [f"g{number}" for number in range(GENES)]}
    for sample, values in zip(samples, features(SAMPLES, GENES), strict=True):
        columns[sample] = values
    return pd.DataFrame(columns, copy=False)


def measure() -> None:
    """Print its time, with the clinical table in the opposite order."""
    samples = [f"S{number}" for number in range(SAMPLES)]
    table = expression_table(samples)
    clinical = pd.DataFrame({"id": samples[::-1], "time": np.arange(SAMPLES)})
    calls = {
        "align": lambda: qa.align(table, clinical),
        "transpose": lambda: table.set_index("gene").T,
    }
    times = seconds(calls, rounds=7)
    record = {
        f"{GENES:,} genes on {SAMPLES:,} samples": "`align`",
        "seconds": f"{times['align']:.2f}",
        "over a transpose": f"{times['align'] / times['transpose']:.1f}x",
    }
    print_records([record])
