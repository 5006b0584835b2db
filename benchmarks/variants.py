"""What other options, features and sizes cost, as multiples of the plain screen."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import qascreen as qa

from .harness import N, P, features, frame, print_table, seconds


def measure() -> None:
    """Print each variant's ratio beside its bound. All run on two threads."""
    warnings.simplefilter("ignore", qa.ScreenWarning)
    rng, x = np.random.default_rng(2), features()
    data, survival = frame(x), frame(x, censored=True)
    complete = partial(qa.screen, "y ~ .", n_jobs=2, progress=False)
    censored = partial(qa.screen, "Surv(time, status) ~ .", survival, n_jobs=2, progress=False)
    genotypes = rng.binomial(2, rng.uniform(0.05, 0.5, P), (N, P)).astype(float)
    counts = rng.poisson(8, (N, P)) * (rng.random((N, P)) < 0.15).astype(float)
    gapped = np.where(rng.random((N, P)) < 0.05, np.nan, x)
    apart = pd.DataFrame({name: data[name].to_numpy().copy() for name in data}, copy=False)
    variants = {
        "Kaplan-Meier weights": (censored, 1.5),
        "Beran weights": (partial(censored, censor="beran"), 8),
        "five levels": (partial(complete, data, tau=[0.1, 0.25, 0.5, 0.75, 0.9]), 4),
        "genotypes 0/1/2": (partial(complete, frame(genotypes)), 2),
        "counts, 85% zeros": (partial(complete, frame(counts)), 2),
        "5% missing in every column": (partial(complete, frame(gapped)), 3),
        "ten times the columns": (partial(complete, frame(features(p=10 * P))), 12),
        "ten times the rows": (partial(complete, frame(features(n=10 * N))), 15),
        '`method="nis"`': (partial(complete, data, method="nis"), 5),
        '`method="sirs"`': (partial(complete, data, method="sirs"), 5),
        '`method="dcsis"`': (partial(complete, data, method="dcsis"), 20),
        '`method="cox"`': (partial(censored, method="cox"), 5),
        '`scale="rank"`': (partial(complete, data, scale="rank"), None),
        "two covariates": (partial(complete, data, given=["x1", "x2"]), None),
        "columns stored apart, as from `read_csv`": (partial(complete, apart), None),
    }
    calls = {"plain": partial(complete, data)} | {k: call for k, (call, _) in variants.items()}
    times = seconds(calls, rounds=15)
    rows = [(name, times[name] / times["plain"], most) for name, (_, most) in variants.items()]

    drawn = [qa.simulate.example("1a", seed=seed).data for seed in range(5)]
    calls = {
        "plain": lambda: [complete(each) for each in drawn],
        "iterative": lambda: [
            qa.screen_iterative("y ~ .", each, n_jobs=2, progress=False) for each in drawn
        ],
    }
    times = seconds(calls, rounds=3)
    rows.append(("`screen_iterative`, on Example 1a", times["iterative"] / times["plain"], 300))
    print_table(
        ["variant", "time over the plain screen's", "bound"],
        [(name, f"{ratio:.1f}x", f"{most}x" if most else "") for name, ratio, most in rows],
    )
