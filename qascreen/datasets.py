"""Data sets that ship with the package."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qascreen.core import checks
from qascreen.errors import ScreenError

_DLBCL_ROWS = {"train": slice(0, 160), "test": slice(160, 240), None: slice(0, 240)}
_BREAST_COHORTS = ("gse4335", "gse1992", "gse3143")


def load_breast(cohort: str) -> pd.DataFrame:
    """Load one of three breast cancer cohorts, with the 7106 named genes that they share.

    Parameters
    ----------
    cohort : {"gse4335", "gse1992", "gse3143"}
        Its accession in the Gene Expression Omnibus. They have 115, 124 and 158 patients, and
        each was measured on a different platform.

    Returns
    -------
    pandas.DataFrame
        ``time`` in months, ``status``, and each gene's log2 expression, indexed by sample. The
        event is death, but in ``"gse1992"`` it is relapse or death of the disease.

    References
    ----------
    Sorlie et al. (2003), PNAS 100, 8418-8423; Hu et al. (2006), BMC Genomics 7, 96; Bild et al.
    (2006), Nature 439, 353-357. Prepared by Yasrebi et al. (2009), PLoS ONE 4, e7431, and taken
    from Erik Drysdale's SurvSet package.

    Examples
    --------
    >>> import qascreen as qa
    >>> qa.datasets.load_breast("gse4335").shape
    (115, 7108)
    """
    if not isinstance(cohort, str) or cohort not in _BREAST_COHORTS:
        raise ScreenError(f"cohort={cohort!r} is not known. Use one of {list(_BREAST_COHORTS)}.")
    with np.load(_shipped("breast.npz"), allow_pickle=False) as stored:
        sample, time, status, low, high = (
            stored[f"{cohort}_{part}"] for part in ("sample", "time", "status", "low", "high")
        )
        names = stored["genes"].tolist()
    genes = (256.0 * high + low) / 1000
    frame = pd.DataFrame(genes.T, pd.Index(sample.tolist(), name="sample"), names, copy=False)
    frame.insert(0, "time", time)
    frame.insert(1, "status", status)
    return frame


def load_dlbcl(split: str | None = None, by: str = "rosenwald") -> pd.DataFrame:
    """Load the diffuse large-B-cell lymphoma study of Rosenwald et al. (2002).

    Parameters
    ----------
    split : {"train", "test"}, optional
        The 160 training or the 80 validation patients. By default all 240.
    by : {"rosenwald", "bair"}, default "rosenwald"
        Whose split to use: the study's own, or that of Bair and Tibshirani (2004), which He, Wang
        and Hong (2013) used.

    Returns
    -------
    pandas.DataFrame
        ``time`` in years, ``status`` (1 for a death), and ``gene_1`` to ``gene_7399``.

    References
    ----------
    Rosenwald et al. (2002), New England Journal of Medicine 346, 1937-1947. The values are those
    of Erik Drysdale's SurvSet package, with missing values imputed and ties in time jittered.

    Bair and Tibshirani (2004), PLoS Biology 2, e108. Their split is from the example of their R
    package superpc, by way of the repository Lei-D/highdim.

    Examples
    --------
    >>> import qascreen as qa
    >>> qa.datasets.load_dlbcl("train").shape
    (160, 7401)
    >>> qa.datasets.load_dlbcl("test", by="bair").index[:3].tolist()
    [8, 11, 12]
    """
    if not isinstance(split, str | None) or split not in _DLBCL_ROWS:
        raise ScreenError(f"split={split!r} is not known. Use 'train', 'test', or None for all.")
    rows: Any = pd.RangeIndex(240)[_DLBCL_ROWS[split]]
    if checks.choice("by", by, ["rosenwald", "bair"]) == "bair" and split is not None:
        train = pd.Index(np.loadtxt(_shipped("dlbcl_bair_train.txt"), int).ravel() - 1)
        rows = train if split == "train" else pd.RangeIndex(240).difference(train)
    with np.load(_shipped("dlbcl.npz"), allow_pickle=False) as stored:
        low, middle, high = stored["index_bytes"][:, :, rows].astype(np.int32)
        genes = stored["values"][low | middle << 8 | high << 16]
        time, status = stored["time"][rows], stored["status"][rows]
    frame = pd.DataFrame(
        genes.T,
        index=rows,
        columns=[f"gene_{number}" for number in range(1, len(genes) + 1)],
        copy=False,
    )
    frame.insert(0, "time", time)
    frame.insert(1, "status", status)
    return frame


def load_support(all_columns: bool = False) -> pd.DataFrame:
    """Load SUPPORT, a study of 9105 seriously ill adults in five US hospitals, 1989 to 1994.

    Parameters
    ----------
    all_columns : bool, default False
        Also give the columns that would leak the outcome: ``dnr`` and ``sfdm2``, which were
        recorded after entry, and ``sps``, ``surv2m`` and ``surv6m``, which are a model's output.

    Returns
    -------
    pandas.DataFrame
        ``time`` in days, ``status`` (1 for a death), and the study's variables under their own
        names, with their missing values. ``attrs["descriptions"]`` says what each is. The
        physiology was measured on the third study day, and every patient lived that long.

    References
    ----------
    Knaus et al. (1995), Annals of Internal Medicine 122, 191-203. Data obtained from
    http://hbiostat.org/data courtesy of the Vanderbilt University Department of Biostatistics, by
    way of Erik Drysdale's SurvSet package.

    Examples
    --------
    >>> import qascreen as qa
    >>> support = qa.datasets.load_support()
    >>> support.shape, support.attrs["descriptions"]["hrt"]
    ((9105, 31), 'heart rate, a minute')
    """
    if not isinstance(all_columns, bool):
        raise ScreenError(f"all_columns must be True or False, not {all_columns!r}.")
    variables = pd.read_csv(_shipped("support_variables.csv"), index_col="name")
    variables = variables if all_columns else variables[variables["left_out"].isna()]
    frame = pd.read_csv(_shipped("support.csv.gz"))[variables.index]
    for name, levels in variables["levels"].dropna().items():
        frame[name] = pd.Categorical(frame[name], levels.split("|"))
    frame = frame.rename_axis(columns=None).copy()
    frame.attrs["descriptions"] = variables["description"].to_dict()
    return frame


def _shipped(name: str) -> Path:
    package = Path(__file__).parent
    installed = package / "data" / name
    # In a source checkout the folder lies beside the package.
    return installed if installed.exists() else package.parent / "data" / name
