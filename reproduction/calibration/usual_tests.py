"""Test one feature as a statistician would. The screen's power is judged beside this."""

import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import stats

from .screens import p_values, screen, take_columns
from .studies import REAL_FEATURE, SURVIVAL, Cell, Features, Study


def usual_p_value(cell: Cell, study: Study, column: int = REAL_FEATURE) -> float:
    """Test a feature by Cox, Fisher's test or a regression. A fit that fails finds nothing."""
    feature = take_columns(study.x, slice(column, column + 1))
    if cell["response"] in SURVIVAL:
        return _cox_test(feature, study)

    is_known = np.asarray(pd.notna(feature))[:, 0]
    has_no_design = set(study.options) <= {"tau", "utility"}
    is_two_by_two = cell["features"] == "carriers" and "binary" in cell["response"]
    if has_no_design and is_two_by_two:
        return _fishers_test(feature[is_known, 0], study.y[is_known])
    return _wald_test(cell, study, feature, is_known)


def _cox_test(feature: Features, study: Study) -> float:
    """Use the package's own Cox model, which the tests hold to R's `coxph`."""
    fit = screen(feature, study, method="cox", tau=0.5, utility="norm")
    tested = p_values(fit)
    return 1.0 if tested.empty else tested.iloc[0]


def _fishers_test(carrier: np.ndarray, case: np.ndarray) -> float:
    table, _, _ = np.histogram2d(carrier, case, bins=2, range=[[0, 1], [0, 1]])
    return stats.fisher_exact(table).pvalue


def _wald_test(cell: Cell, study: Study, feature: Features, is_known: np.ndarray) -> float:
    """Test the feature's columns in a generalised linear model, on the rows where it is known."""
    y = _on_the_models_scale(cell, study.y[is_known])
    held, tested = _model_columns(study, feature, is_known)
    design = np.hstack([held, tested])
    family = _family(cell)
    if cell["strata"]:
        # The strata may be too many to fit, so a linear model is fitted within them.
        y, design = _within_strata(y, design, study.options["strata"][is_known])
        family = sm.families.Gaussian()

    weights = study.options["weights"][is_known] if cell["weights"] else None
    covariance = _covariance_options(cell, study, is_known)
    contrasts = np.eye(design.shape[1])[-tested.shape[1] :]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            fit = sm.GLM(y, design, family, var_weights=weights).fit(**covariance)
            return float(fit.wald_test(contrasts, scalar=True).pvalue)
        except (ValueError, np.linalg.LinAlgError):
            return 1.0


def _on_the_models_scale(cell: Cell, y: np.ndarray) -> np.ndarray:
    """Give counts as counts, and a skewed outcome as its logarithm.

    Under an interaction, `draw` has taken the logarithm of both.
    """
    if cell["response"] == "counts" and cell["interaction"]:
        return np.expm1(y).round()
    if cell["response"] == "skewed" and not cell["interaction"]:
        return np.log(y)
    return y


def _family(cell: Cell) -> sm.families.Family:
    if cell["response"] == "counts":
        return sm.families.Poisson()
    if cell["response"] in ("binary", "rare binary"):
        return sm.families.Binomial()
    return sm.families.Gaussian()


def _model_columns(
    study: Study, feature: Features, is_known: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the columns that are held, with the intercept first, and those that are tested."""

    def coded(values: object) -> np.ndarray:
        dummies = pd.get_dummies(pd.DataFrame(values), drop_first=True)
        return dummies.to_numpy(float)[is_known]

    rows = np.count_nonzero(is_known)
    own = coded(feature)
    held = [np.ones((rows, 1))]
    if "given" in study.options:
        held.append(coded(study.options["given"]))
    if "interaction" not in study.options:
        return np.hstack(held), own

    arms = coded(study.options["interaction"])
    products = own[:, :, None] * arms[:, None, :]
    return np.hstack([*held, arms, own]), products.reshape(rows, -1)


def _within_strata(
    y: np.ndarray, design: np.ndarray, strata: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Take each stratum's mean out of the outcome and the design, which loses its intercept."""
    both = pd.DataFrame(np.column_stack([y, design[:, 1:]]))
    centred = (both - both.groupby(strata).transform("mean")).to_numpy()
    return centred[:, 0], centred[:, 1:]


def _covariance_options(cell: Cell, study: Study, is_known: np.ndarray) -> dict[str, object]:
    """Ask for the sandwich covariance where the rows are paired, clustered or weighted."""
    if cell["strata"] == "pairs":
        groups = study.options["strata"]
    elif cell["cluster"]:
        groups = study.options["cluster"]
    elif cell["weights"]:
        groups = np.arange(len(is_known))
    else:
        return {}
    return {"cov_type": "cluster", "cov_kwds": {"groups": groups[is_known]}}
