"""The false share of the discoveries, among null features that move together in modules."""

import warnings
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from numpy.random import Generator

import qascreen as qa
from benchmarks.harness import print_table

RATE, LIMIT, SUBJECTS, PAIRS = 0.1, 0.11, 150, 250
OUTCOMES = {"survival": "Surv(time, status) ~ .", "yes/no": "case ~ .", "number": "size ~ ."}
LISTS = [*OUTCOMES, "`q_overall`", *(f"`pool`, {name}" for name in OUTCOMES)]


class Design(NamedTuple):
    """Some real features, each a noisy measure of the risk, and nulls in equal modules."""

    real: int
    correlation: float
    modules: int
    features: int = 300

    def draw(self, rng: Generator) -> pd.DataFrame:
        n, p = SUBJECTS, self.features
        shared = rng.standard_normal((n, self.modules))[:, np.arange(p) % self.modules]
        x = self.correlation**0.5 * shared
        x += (1 - self.correlation) ** 0.5 * rng.standard_normal((n, p))
        risk = rng.standard_normal(n)
        x[:, : self.real] = risk[:, None] + rng.standard_normal((n, self.real))
        life, end = rng.exponential(np.exp(-risk)), rng.uniform(0, 3, n)
        outcomes = {"time": np.minimum(life, end), "status": 1.0 * (life <= end)}
        outcomes["case"] = 1.0 * (1.5 * risk + rng.logistic(size=n) > 0.5)
        outcomes["size"] = risk + rng.standard_normal(n)
        return pd.DataFrame(np.c_[x, *outcomes.values()], columns=[*range(p), *outcomes])

    def false_share(self, found: pd.Series) -> float:
        return float((found >= self.real).mean()) if len(found) else 0.0


def designs() -> list[Design]:
    """Cross the real features with the modules. The wide ones have many tight modules."""
    modules = [(0.0, 1), *product((0.3, 0.6, 0.9), (1, 5))]
    wide = [Design(1, 0.9, 100, 2000), Design(1, 0.6, 10, 2000), Design(10, 0.9, 10, 2000)]
    return [Design(real, *each) for real in (0, 1, 10, 100) for each in modules] + wide


def false_shares(design: Design, seed: int, pairs: int = PAIRS) -> list[np.ndarray]:
    """Screen pairs of cohorts, each alone and then pooled. Give every study's share, by `LISTS`."""
    rng, shares = np.random.default_rng(seed), {name: [] for name in LISTS}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qa.ScreenWarning)
        for _ in range(pairs):
            atlases = [
                qa.screen_outcomes(OUTCOMES, design.draw(rng), progress=False, n_jobs=1)
                for _ in range(2)
            ]
            lists = []
            for table in (atlas.to_frame() for atlas in atlases):
                lists.append(("`q_overall`", table["feature"][table["q_overall"] <= RATE]))
                found = table[table["q_value"] <= RATE]
                lists += [(name, found["feature"][found["outcome"] == name]) for name in OUTCOMES]
            for name in OUTCOMES:
                pooled = qa.pool([atlas[name] for atlas in atlases])
                lists.append((f"`pool`, {name}", pd.Series(pooled.predict_set(fdr=RATE))))
            for name, found in lists:
                shares[name].append(design.false_share(found))
    return [np.array(each) for each in shares.values()]


def run() -> None:
    """Print every design's shares, and then each list's over the designs. A seed is its number."""
    grid = designs()
    found = Parallel(-1)(delayed(false_shares)(each, seed) for seed, each in enumerate(grid))
    means = np.array([[each.mean() for each in own] for own in found])
    errors = np.array([[each.std() / len(each) ** 0.5 for each in own] for own in found])
    cells = np.vectorize("{:.3f} ({:.3f})".format)(means, errors)
    print_table([*Design._fields, *LISTS], [(*d, *own) for d, own in zip(grid, cells, strict=True)])
    real = np.array([each.real for each in grid])
    rows = [
        (f"mean, with {count} real", *(f"{m:.3f}" for m in means[real == count].mean(axis=0)))
        for count in np.unique(real)
    ]
    rows.append(("the largest", *cells[means.argmax(axis=0), range(len(LISTS))]))
    rows.append((f"over {LIMIT} by two errors", *(means - 2 * errors > LIMIT).sum(axis=0)))
    print_table([f"false share at {RATE:.0%}, in {len(grid)} designs", *LISTS], rows)
