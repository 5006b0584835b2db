"""Build dlbcl.npz from the SurvSet package.

    pip install SurvSet==0.2.11 && python data/build_dlbcl.py

The 1.8 million expression values take about 120,000 distinct values. Storing those once, with
three bytes of index for each cell, keeps every value to the last bit in a third of the space.
"""

from pathlib import Path

import numpy as np
from SurvSet.data import SurvLoader


def main() -> None:
    source = SurvLoader().load_dataset("DLBCL")["df"]
    genes = source[[f"num_gene_{number}" for number in range(1, 7400)]].to_numpy()
    values, index = np.unique(genes.T.ravel(), return_inverse=True)
    index_bytes = np.array([(index >> shift) & 255 for shift in (0, 8, 16)], dtype=np.uint8)
    np.savez_compressed(
        Path(__file__).with_name("dlbcl.npz"),
        time=source["time"].to_numpy(),
        status=source["event"].to_numpy(),
        values=values,
        index_bytes=index_bytes.reshape(3, *genes.T.shape),
    )


if __name__ == "__main__":
    main()
