"""Data sets that ship with the package."""

from pathlib import Path

import numpy as np
import pandas as pd

from qascreen.core import checks
from qascreen.core.arrays import Floats
from qascreen.errors import ScreenError

_BREAST_COHORTS = ("gse4335", "gse1992", "gse3143")

# The breast cohorts' expression is stored as a whole number of thousandths.
_BREAST_STEPS_PER_UNIT = 1000

# In the lymphoma study's own order, the training patients come first.
_DLBCL_PATIENTS = 240
_DLBCL_TRAINING_PATIENTS = 160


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
        # Each value's two bytes lie in separate arrays, which compress better.
        steps = 256.0 * stored[f"{cohort}_high"] + stored[f"{cohort}_low"]
        return _survival_frame(
            time=stored[f"{cohort}_time"],
            status=stored[f"{cohort}_status"],
            expression=steps / _BREAST_STEPS_PER_UNIT,
            genes=stored["genes"].tolist(),
            patients=pd.Index(stored[f"{cohort}_sample"].tolist(), name="sample"),
        )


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
    if not isinstance(split, str | None) or split not in ("train", "test", None):
        raise ScreenError(f"split={split!r} is not known. Use 'train', 'test', or None for all.")
    checks.choice("by", by, ["rosenwald", "bair"])
    patients = _dlbcl_patients(split, by)
    with np.load(_shipped("dlbcl.npz"), allow_pickle=False) as stored:
        # Each distinct value is stored once. A measurement is a position among them, whose three
        # bytes lie in separate arrays, which compress better.
        low, middle, high = stored["index_bytes"][:, :, patients].astype(np.int32)
        positions = low | (middle << 8) | (high << 16)
        expression = stored["values"][positions]
        return _survival_frame(
            time=stored["time"][patients],
            status=stored["status"][patients],
            expression=expression,
            genes=[f"gene_{number}" for number in range(1, len(expression) + 1)],
            patients=patients,
        )


def _dlbcl_patients(split: str | None, by: str) -> pd.Index:
    """Give the positions of the patients in one part of a split."""
    everyone = pd.RangeIndex(_DLBCL_PATIENTS)
    if split is None:
        return everyone
    training: pd.Index
    if by == "rosenwald":
        training = everyone[:_DLBCL_TRAINING_PATIENTS]
    else:
        numbers = np.loadtxt(_shipped("dlbcl_bair_train.txt"), int).ravel()
        training = pd.Index(numbers - 1)  # R counts from 1
    return training if split == "train" else everyone.difference(training)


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
    if not all_columns:
        # The column "left_out" is blank for the variables that do not leak the outcome.
        variables = variables[variables["left_out"].isna()]
    frame = pd.read_csv(_shipped("support.csv.gz"))[variables.index]
    for name, levels in variables["levels"].dropna().items():
        frame[name] = pd.Categorical(frame[name], levels.split("|"))
    frame = frame.rename_axis(columns=None).copy()
    frame.attrs["descriptions"] = variables["description"].to_dict()
    return frame


def _survival_frame(
    time: Floats, status: np.ndarray, expression: Floats, genes: list[str], patients: pd.Index
) -> pd.DataFrame:
    """Put the time and the status before the genes. `expression` has shape (genes, patients)."""
    frame = pd.DataFrame(expression.T, index=patients, columns=genes, copy=False)
    frame.insert(0, "time", time)
    frame.insert(1, "status", status)
    return frame


def _shipped(name: str) -> Path:
    """Find a data file, in an installed package or in a source checkout."""
    package = Path(__file__).parent
    installed = package / "data" / name
    if installed.exists():
        return installed
    # In a source checkout the folder lies beside the package.
    return package.parent / "data" / name
