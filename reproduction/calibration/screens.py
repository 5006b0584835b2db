"""Screen a study of the grid: alone, or as one of two outcomes."""

import pandas as pd

import qascreen as qa

from .studies import Features, Study

LEFT_OUT = 0.08  # the share of rows that the second of two outcomes lacks
QUIETLY = {"progress": False, "n_jobs": 1}  # the cells already run side by side


def take_columns(x: Features, columns: slice) -> Features:
    """Keep some of the features."""
    if isinstance(x, pd.DataFrame):
        return x.iloc[:, columns]
    return x[:, columns]


def screen(x: Features, study: Study, **changes: object) -> qa.ScreenResult:
    """Screen some features against a study's outcome, with its options or changes to them."""
    options = study.options | changes
    if not isinstance(x, pd.DataFrame):
        options["names"] = range(x.shape[1])
    return qa.screen_matrix(x, study.y, **options, **QUIETLY)


def p_values(fit: qa.ScreenResult) -> pd.Series:
    """Give the p-value of each feature that has one."""
    return fit.to_frame().set_index("feature")["p_value"].dropna()


def with_rows_left_out(study: Study) -> qa.ScreenResult:
    """Screen the outcome beside a copy that lacks the rows in which the null features are high."""
    features = pd.DataFrame(study.x)
    options = dict(study.options)
    given = options.pop("given", pd.DataFrame(index=features.index))
    data = features.join(given).assign(**_outcome_columns(study))

    null_ranks = features.iloc[:, 1:].astype(float).rank(pct=True)
    mean_rank = null_ranks.mean(axis=1).fillna(0)
    data["fewer"] = data["time"].mask(mean_rank > mean_rank.quantile(1 - LEFT_OUT))

    right_side = "."
    for grouping in ("strata", "cluster"):
        if grouping in options:
            data[f"the_{grouping}"] = options.pop(grouping)
            right_side += f" + {grouping}(the_{grouping})"

    formulas = {time: f"{_left_side(study, time)} ~ {right_side}" for time in ("time", "fewer")}
    atlas = qa.screen_outcomes(
        formulas, data, given=list(given), features=list(features), **options, **QUIETLY
    )
    return atlas["fewer"]


def _outcome_columns(study: Study) -> dict[str, object]:
    if isinstance(study.y, qa.Surv):
        return {name: study.y[name] for name in study.y.dtype.names}
    return {"time": study.y}


def _left_side(study: Study, time: str) -> str:
    """Write the outcome of a formula, with its times in the column `time`."""
    if not isinstance(study.y, qa.Surv):
        return time
    others = [f"{name}={name}" for name in study.y.dtype.names if name != "time"]
    return f"Surv({time}, {', '.join(others)})"
