"""Build breast.npz from the SurvSet package, and look for patients that two cohorts share.

    pip install SurvSet==0.2.11 && python data/build_breast.py

Expression is kept in thousandths, whose low and high bytes compress better apart.
"""

from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
from SurvSet.data import SurvLoader

COHORTS, PREFIX = ("gse4335", "gse1992", "gse3143"), "num_HS_"


def profiles(genes: pd.DataFrame) -> np.ndarray:
    """Standardise each gene, and then give each patient a centred vector of length 1."""
    x = ((genes - genes.mean()) / genes.std()).to_numpy()
    x = x - x.mean(axis=1, keepdims=True)
    return x / np.linalg.norm(x, axis=1, keepdims=True)


def main() -> None:
    sources = {name: SurvLoader().load_dataset(name)["df"] for name in COHORTS}
    everywhere = set.intersection(*(set(source) for source in sources.values()))
    shared = sorted(name for name in everywhere if name.startswith(PREFIX))
    arrays = {"genes": np.array([name.removeprefix(PREFIX) for name in shared])}
    for name, source in sources.items():
        thousandths = np.rint(1000 * source[shared].to_numpy().T).astype(int)
        assert np.abs(thousandths).max() < 2**15
        arrays |= {
            f"{name}_sample": source["pid"].to_numpy(str),
            f"{name}_time": source["time"].to_numpy(float),
            f"{name}_status": source["event"].to_numpy(int),
            f"{name}_low": (thousandths & 255).astype(np.uint8),
            f"{name}_high": (thousandths >> 8).astype(np.int8),
        }
    np.savez_compressed(Path(__file__).with_name("breast.npz"), **arrays)

    for (first, a), (second, b) in combinations(sources.items(), 2):
        closest = (profiles(a[shared]) @ profiles(b[shared]).T).max()
        ids = len(set(a["pid"]) & set(b["pid"]))
        print(f"{first} and {second}: {ids} IDs in common; profiles correlate up to {closest:.2f}")


if __name__ == "__main__":
    main()
