"""Data sets that ship with the package."""

from pathlib import Path

import numpy as np
import pandas as pd

from .errors import ScreenError

_DLBCL_ROWS = {"train": slice(0, 160), "test": slice(160, 240), None: slice(0, 240)}


def load_dlbcl(split: str | None = None) -> pd.DataFrame:
    """Load the diffuse large-B-cell lymphoma study of Rosenwald et al. (2002).

    Parameters
    ----------
    split : {"train", "test"}, optional
        The study's 160 training or 80 validation patients. By default all 240.

    Returns
    -------
    pandas.DataFrame
        ``time`` in years, ``status`` (1 for a death), and ``gene_1`` to ``gene_7399``.

    References
    ----------
    Rosenwald et al. (2002), New England Journal of Medicine 346, 1937-1947. The values are those
    of Erik Drysdale's SurvSet package, with gaps imputed and ties in time jittered.

    Examples
    --------
    >>> import qascreen as qa
    >>> qa.datasets.load_dlbcl("train").shape
    (160, 7401)
    """
    if not isinstance(split, str | None) or split not in _DLBCL_ROWS:
        raise ScreenError(f"split={split!r} is not known. Use 'train', 'test', or None for all.")
    rows = _DLBCL_ROWS[split]
    with np.load(_shipped("dlbcl.npz"), allow_pickle=False) as stored:
        low, middle, high = stored["index_bytes"][:, :, rows].astype(np.int32)
        genes = stored["values"][low | middle << 8 | high << 16]
        time, status = stored["time"][rows], stored["status"][rows]
    frame = pd.DataFrame(
        genes.T,
        index=pd.RangeIndex(rows.start, rows.stop),
        columns=[f"gene_{number}" for number in range(1, len(genes) + 1)],
        copy=False,
    )
    frame.insert(0, "time", time)
    frame.insert(1, "status", status)
    return frame


def _shipped(name: str) -> Path:
    package = Path(__file__).parent
    installed = package / "data" / name
    # In a source checkout the folder lies beside the package.
    return installed if installed.exists() else package.parent / "data" / name
