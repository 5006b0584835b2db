"""Tests and effects at named levels, for every feature, beside loops of quantreg's fits."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import qascreen as qa

from .biobank import peak
from .harness import SURV, N, P, features, has_r, in_r, print_table, seconds

NINE_LEVELS = [level / 10 for level in range(1, 10)]
FIVE_LEVELS = NINE_LEVELS[:5]
COVARIATES = ["age", "stage"]
FITTED_IN_R = 100
OPTIONS = {"given": COVARIATES, "n_jobs": 2, "progress": False}


def study(p: int = P) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Draw a number and its exponential as a time, about a third censored, with one set of data."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame(features(N, p)).add_prefix("x")
    data[COVARIATES] = rng.standard_normal((N, len(COVARIATES)))
    noise = np.exp(data["x1"] / 4) * rng.standard_normal(N)
    y = (data["age"] + data["stage"] + data["x0"]) / 2 + noise
    life = np.exp(y)
    end = rng.uniform(0, 6, N)
    return data.assign(y=y), data.assign(time=np.minimum(life, end), status=1 * (life <= end))


def loops_in_r(complete: pd.DataFrame, censored: pd.DataFrame) -> tuple[float, float]:
    """Give the seconds a feature of `rq` and of `crq`. Stop if the slopes are not ours."""
    names = list(complete.columns[:FITTED_IN_R])
    columns = [complete["y"], censored["time"], censored["status"]]
    rows = np.vstack([*columns, complete[COVARIATES + names].T])
    rq_seconds, crq_seconds, *slopes = in_r(Path(__file__).with_name("quantiles.R"), rows)

    fit = qa.screen("y ~ .", complete, "all", **OPTIONS)
    ours = fit.estimates(names, tau=0.5, scale="raw")
    np.testing.assert_allclose(ours["slope"], slopes, atol=1e-9)
    return rq_seconds, crq_seconds


def measure() -> None:
    """Time each whole call. The effects are those of a default `estimates`, with its p-values."""
    if not has_r("quantreg"):
        raise SystemExit("The yardsticks are R's rq and crq. Install R and its quantreg package.")
    warnings.simplefilter("ignore", qa.ScreenWarning)
    complete, censored = study()
    rq_seconds, crq_seconds = loops_in_r(complete, censored)

    def tests() -> qa.ScreenResult:
        return qa.screen("y ~ .", complete, NINE_LEVELS, utility="score", **OPTIONS)

    of_number = tests()
    of_time = qa.screen(SURV, censored, FIVE_LEVELS, utility="score", **OPTIONS)
    calls = {
        "tests at nine levels": lambda: tests().to_frame(),
        "slopes and intervals at nine levels": lambda: of_number.estimates(
            of_number.ranking, tau=NINE_LEVELS
        ),
        "censored time ratios and intervals at five levels": lambda: of_time.estimates(
            of_time.ranking, tau=FIVE_LEVELS
        ),
    }
    rows = []
    loops = (rq_seconds, rq_seconds, crq_seconds)
    for (name, elapsed), loop in zip(seconds(calls, rounds=3).items(), loops, strict=True):
        _, megabytes = peak(calls[name])
        figures = (f"{1000 * elapsed / P:.3f}", f"{1000 * loop:.1f}", f"{loop * P / elapsed:,.0f}x")
        rows.append((name, *figures, f"{megabytes:.0f}"))
    corner = f"n = {N}, p = {P:,}, two covariates"
    print_table([corner, "ms a feature", "R's loop", "times as fast", "peak MB"], rows)
