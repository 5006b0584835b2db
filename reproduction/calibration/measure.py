"""Measure one cell: its false positives, its power beside the usual test, and what follows it."""

import warnings
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import qascreen as qa
from qascreen.errors import held_warnings

from .studies import SURVIVAL, Cell, Study, draw

LEVELS, LIMITS = np.array([0.05, 1e-3, 1e-4]), np.array([1.5, 2.0, 2.0])
EFFORT = {100: (80, 400), 400: (60, 400), 2000: (40, 300), 20_000: (20, 150)}  # studies, features
FOLLOWED_UP = 8  # null features of each study that go on to `significance` and `effects`
FOUND_AT, LEAST_POWER = 0.01, 0.85  # of the usual test's
REPLICATED = {100: 25, 400: 25, 2000: 15, 20_000: 5}  # studies that get a second cohort
LEFT_OUT = 0.08  # the share of rows that the second of two outcomes lacks
ON_CALIBRATION = {  # the notices which say that p-values may not hold
    "follow-up depends on a feature",
    "few clusters",
    "rows look repeated",
    "covariates are not straight lines",
}


class Measured(NamedTuple):
    """The findings of one cell. Rates are over the studies that gave no notice."""

    rates: np.ndarray  # over nominal, at each of `LEVELS`
    errors: np.ndarray
    noticed: float  # the share of studies with a notice that p-values may not hold
    found: np.ndarray  # (studies, 2) whether the screen, and the usual test, found the real feature
    usual_is_valid: bool  # as far as was asked: only where the screen has less power than it should
    family_wise: list[bool]  # for each study, whether any null feature had p_fwer <= 0.1
    missed: list[bool]  # for each interval of `effects`, whether it left out 1
    intervals: np.ndarray  # (studies, 2) those of `estimates` and `replicate` that did, and all
    refused: float  # the share of studies that the screen refused

    @property
    def holds(self) -> bool:
        """Whether the rates are within their limits, beyond two Monte Carlo errors."""
        return self.noticed > 0.9 or bool((self.rates - 2 * self.errors <= LIMITS).all())

    @property
    def power(self) -> np.ndarray:
        """The screen's, and the usual test's."""
        return self.found.mean(axis=0)

    def is_weak(self, errors: float = 2.0) -> bool:
        """Whether the power is short of its target by so many errors, against a valid test."""
        lead = self.found @ [1, -LEAST_POWER]
        return self.usual_is_valid and lead.mean() + errors * lead.std() / len(lead) ** 0.5 < 0

    @property
    def covers(self) -> bool:
        """Whether the intervals miss within the limit at 0.05, beyond two Monte Carlo errors."""
        rates, errors = _rates(self.intervals[:, [1, 0, 0, 0]])
        return not rates[0] - 2 * errors[0] > LIMITS[0]


def screen(x: Any, study: Study, **changes: Any) -> qa.ScreenResult:
    names = {} if isinstance(x, pd.DataFrame) else {"names": range(x.shape[1])}
    options = study.options | changes
    return qa.screen_matrix(x, study.y, progress=False, n_jobs=1, **names, **options)


def p_values(fit: qa.ScreenResult) -> pd.Series:
    return fit.to_frame().set_index("feature")["p_value"].dropna()


def with_rows_left_out(study: Study) -> qa.ScreenResult:
    """Screen the outcome beside a copy that lacks the rows in which the null features are high."""
    data, options = pd.DataFrame(study.x).copy(), dict(study.options)
    level = data.iloc[:, 1:].astype(float).rank(pct=True).mean(axis=1).fillna(0)
    survival, names = isinstance(study.y, qa.Surv), list(data)
    parts = {name: study.y[name] for name in study.y.dtype.names} if survival else {"time": study.y}
    groups = {name: options.pop(name) for name in ("strata", "cluster") if name in options}
    given = options.pop("given", pd.DataFrame(index=data.index))
    data = data.join(given).assign(**parts, **{f"the_{name}": v for name, v in groups.items()})
    data["fewer"] = data["time"].mask(level > level.quantile(1 - LEFT_OUT))
    rest = "".join(f", {name}={name}" for name in parts if name != "time")
    right = "".join(f" + {name}(the_{name})" for name in groups)
    left = f"Surv({{}}{rest})" if survival else "{}"
    outcomes = {time: f"{left.format(time)} ~ .{right}" for time in ("time", "fewer")}
    options |= {"given": list(given), "features": names, "progress": False, "n_jobs": 1}
    return qa.screen_outcomes(outcomes, data, **options)["fewer"]


def measure(
    cell: Cell, seed: int, effort: float = 1.0, follow_up: bool = True, shared: bool = False
) -> Measured:
    """Draw and screen some studies. Features tied to one cause move together, so each is a draw."""
    rng, (studies, width) = np.random.default_rng(seed), EFFORT[cell["rows"]]
    slow = cell["interaction"] and (cell["rows"] > 2000 or cell["interaction"] == "three arms")
    width //= 8 if cell["features"] == "rare level" else 4 if slow else 1
    counts, noticed, found, family_wise, missed, intervals = [], [], [], [], [], []
    for number in range(max(round(effort * studies), 4)):
        study = draw(cell, width, rng)
        with held_warnings() as heard, suppress(qa.ScreenError):
            tested = p_values(with_rows_left_out(study) if shared else screen(study.x, study))
            nulls = tested.drop(0, errors="ignore").to_numpy()
            noticed.append(_on_calibration(heard))
            if not noticed[-1]:
                counts.append([len(nulls), *(nulls[:, None] < LEVELS).sum(axis=0)])
            if follow_up:
                with held_warnings():  # the usual test's notices excuse nothing of ours
                    found.append([tested.get(0, 1.0), _usual_p_value(cell, study)])
            if follow_up and not noticed[-1] and number < REPLICATED[cell["rows"]]:
                fit = screen(_columns(study.x, slice(1, 1 + FOLLOWED_UP)), study)
                _follow_up(cell, fit, rng, family_wise, missed)
                intervals.append(_replicate(fit, draw(cell, FOLLOWED_UP, rng)))
                if _on_calibration(heard):
                    intervals.pop()
    measured = Measured(
        *_rates(np.reshape(counts, (-1, 4))), np.mean(noticed), np.array(found) < FOUND_AT, True,
        family_wise, missed, np.reshape(intervals, (-1, 2)), 1 - len(noticed) / (number + 1),
    )  # fmt: skip
    if found and cell["method"] == "all" and measured.is_weak(0):
        return measured._replace(usual_is_valid=_usual_rate(cell, rng) <= LIMITS[1])
    return measured


def _on_calibration(notices: list[str]) -> bool:
    return any(getattr(each, "kind", "") in ON_CALIBRATION for each in notices)


def _usual_rate(cell: Cell, rng: Any) -> float:
    """Find how often the usual test finds a null feature, over nominal."""
    found = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for study in (draw(cell, 10, rng) for _ in range(30 if cell["rows"] <= 2000 else 10)):
            for at in range(1, 11):
                with suppress(qa.ScreenError):
                    found.append(_usual_p_value(cell, study, at) < FOUND_AT)
    return np.mean(found) / FOUND_AT


def _replicate(fit: qa.ScreenResult, second: Study) -> list[int]:
    """Count the null features' intervals that leave out no effect, in both cohorts; and all."""
    x, options = _columns(second.x, slice(1, None)), second.options
    design = {
        k: options[k] for k in ("strata", "weights", "cluster", "interaction") if k in options
    }
    table = fit.replicate(
        (x, options["given"]) if "given" in options else x, second.y, **design
    ).to_frame()
    short = next(name for name in ("or", "hr", "shift") if f"{name}_lower" in table)
    stems, none = (short, "new_or" if short == "or" else "new"), float(short != "shift")
    lower, upper = (
        np.ravel(table[[f"{stem}_{end}" for stem in stems]]) for end in ("lower", "upper")
    )
    return [np.sum((lower > none) | (upper < none)), np.sum(lower == lower)]


def _rates(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if len(counts) < 2 or not counts[:, 0].any():
        return np.full(3, np.nan), np.full(3, np.inf)
    expected = counts[:, :1] * LEVELS
    rates = counts[:, 1:].sum(axis=0) / expected.sum(axis=0)
    scatter = np.sqrt(((counts[:, 1:] - rates * expected) ** 2).sum(axis=0))
    return rates, np.maximum(scatter, np.sqrt(counts[:, 1:].sum(axis=0))) / expected.sum(axis=0)


def _columns(x: Any, columns: slice) -> Any:
    return x.iloc[:, columns] if isinstance(x, pd.DataFrame) else x[:, columns]


def _follow_up(
    cell: Cell, fit: qa.ScreenResult, rng: Any, family_wise: list[bool], missed: list[bool]
) -> None:
    if cell["rows"] > 2000:
        return
    if cell["response"] in SURVIVAL and not cell["interaction"]:
        table = fit.effects(fit.utility.index[0]).dropna(subset="hr_lower")
        missed += ((table["hr_lower"] > 1) | (table["hr_upper"] < 1)).tolist()
    family_wise.append(bool((fit.significance(19, rng)["p_fwer"] <= 0.1).any()))


def _usual_p_value(cell: Cell, study: Study, at: int = 0) -> float:
    """Test a feature as a statistician would: by Cox, a regression or Fisher's test."""
    real = _columns(study.x, slice(at, at + 1))
    if cell["response"] in SURVIVAL:  # the tests hold method="cox" to R's coxph
        found = p_values(screen(real, study, method="cox", tau=0.5, utility="norm"))
        return found.iloc[0] if len(found) else 1.0
    known = ~np.asarray(pd.isna(real))[:, 0]
    bare = set(study.options) <= {"tau", "utility"}
    if bare and "binary" in cell["response"] and cell["features"] == "carriers":
        table = np.histogram2d(real[known, 0], study.y[known], 2, [[0, 1], [0, 1]])[0]
        return stats.fisher_exact(table).pvalue
    return _regression(cell, study, pd.DataFrame(real), known)


def _regression(cell: Cell, study: Study, real: pd.DataFrame, known: np.ndarray) -> float:
    import statsmodels.api as sm

    def coded(frame: Any) -> np.ndarray:
        return pd.get_dummies(pd.DataFrame(frame), drop_first=True).to_numpy(float)[known]

    options, tested, n = study.options, coded(real), known.sum()
    y, logged = study.y[known], "interaction" in options  # as `draw` leaves them
    if cell["response"] in ("skewed", "counts") and logged == (cell["response"] == "counts"):
        y = np.expm1(y).round() if logged else np.log(y)
    held = [np.ones((n, 1)), *(coded(options[k]) for k in ("given", "interaction") if k in options)]
    if "interaction" in options:
        held, tested = [*held, tested], (tested[:, :, None] * held[-1][:, None]).reshape(n, -1)
    design = np.hstack([*held, tested])
    family = {"counts": sm.families.Poisson, "binary": sm.families.Binomial}.get(
        cell["response"].removeprefix("rare "), sm.families.Gaussian
    )()
    clusters = options.get("cluster", np.arange(len(known)))[known]
    if "strata" in options:  # a linear model within strata, which may be too many to fit
        strata, family = options["strata"][known], sm.families.Gaussian()
        both = pd.DataFrame(np.c_[y, design[:, 1:]])
        both = (both - both.groupby(strata).transform("mean")).to_numpy()
        y, design = both[:, 0], both[:, 1:]
        clusters = strata if cell["strata"] == "pairs" else clusters
    robust = {"weights", "cluster"} & set(options) or cell["strata"] == "pairs"
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": clusters}} if robust else {}
    weights = options["weights"][known] if "weights" in options else None
    with warnings.catch_warnings(), suppress(ValueError, np.linalg.LinAlgError):
        warnings.simplefilter("ignore")
        fit = sm.GLM(y, design, family, var_weights=weights).fit(**errors)
        return float(fit.wald_test(np.eye(design.shape[1])[-tested.shape[1] :], scalar=True).pvalue)
    return 1.0
