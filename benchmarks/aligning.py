"""`align` on a table of genes by samples, beside pandas' transpose of it."""

import numpy as np
import pandas as pd

import qascreen as qa

from .harness import features, print_table, seconds

GENES, SAMPLES = 20_000, 1000


def measure() -> None:
    """Print its time. The columns lie apart, as `read_csv` leaves them."""
    ids = [f"S{number}" for number in range(SAMPLES)]
    columns = dict(zip(ids, features(SAMPLES, GENES), strict=True))
    table = pd.DataFrame({"gene": [f"g{number}" for number in range(GENES)], **columns}, copy=False)
    clinical = pd.DataFrame({"id": ids[::-1], "time": np.arange(SAMPLES)})
    calls = {
        "align": lambda: qa.align(table, clinical),
        "transpose": lambda: table.set_index("gene").T,
    }
    times = seconds(calls, rounds=7)
    row = "`align`", f"{times['align']:.2f}", f"{times['align'] / times['transpose']:.1f}x"
    print_table([f"{GENES:,} genes on {SAMPLES:,} samples", "seconds", "over a transpose"], [row])
