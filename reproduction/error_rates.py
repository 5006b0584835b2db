"""Whether `significance` holds its error rates, and its power."""

from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator

import qascreen as qa
from benchmarks.harness import print_records

from .common import censored, screen_columns, with_error

RUNS = 200
SUBJECTS = 200
FEATURES = 600
ACTIVE = 6  # the first features, unless their effect is zero
EFFECTS = (0.0, 0.5)  # of each of them on the log time
NEIGHBOUR_CORRELATION = 0.5  # among the inactive features
FAMILY_WISE_RATE = 0.05
FALSE_DISCOVERY_RATE = 0.10


class Run(NamedTuple):
    """What happened in one study."""

    censored_share: float
    has_family_wise_error: bool
    false_share: float
    family_wise_power: float  # the share of the active features that `p_fwer` found
    discovery_power: float  # and the share that `q_value` found


def draw(rng: Generator, effect: float, is_censored: bool) -> tuple[np.ndarray, qa.Surv]:
    """Draw features that are normal, log-normal and 0/1/2 in turn, and their outcome."""
    features = rng.standard_normal((FEATURES, SUBJECTS))
    own_weight = np.sqrt(1 - NEIGHBOUR_CORRELATION**2)
    for number in range(ACTIVE + 1, FEATURES):
        inherited = NEIGHBOUR_CORRELATION * features[number - 1]
        features[number] = inherited + own_weight * features[number]

    life = np.exp(effect * features[:ACTIVE].sum(axis=0) + 0.5 * rng.standard_normal(SUBJECTS))
    end = rng.exponential(4, SUBJECTS) if is_censored else np.inf
    features[1::3] = np.exp(features[1::3])
    features[2::3] = np.digitize(features[2::3], [0, 1.15])
    return features.T, censored(life, end)


def one_run(rng: Generator, effect: float, is_censored: bool) -> Run:
    """Screen a study at the median, and count what `significance` gets right and wrong."""
    x, y = draw(rng, effect, is_censored)
    table = screen_columns(x, y).significance(seed=rng)
    is_active = table.index < (ACTIVE if effect else 0)
    is_significant = table["p_fwer"] <= FAMILY_WISE_RATE
    is_discovery = table["q_value"] <= FALSE_DISCOVERY_RATE
    return Run(
        censored_share=1 - y.event.mean(),
        has_family_wise_error=is_significant[~is_active].any(),
        false_share=is_discovery[~is_active].sum() / max(is_discovery.sum(), 1),
        family_wise_power=is_significant[is_active].sum() / ACTIVE,
        discovery_power=is_discovery[is_active].sum() / ACTIVE,
    )


def run() -> None:
    """Print each mean with its Monte Carlo error."""
    rng = np.random.default_rng(0)
    records = []
    for effect, is_censored in product(EFFECTS, (False, True)):
        runs = pd.DataFrame([one_run(rng, effect, is_censored) for _ in range(RUNS)])
        record = {
            "active": ACTIVE if effect else 0,
            "censored": f"{runs['censored_share'].mean():.0%}",
            "family-wise rate": with_error(runs["has_family_wise_error"]),
            "false discovery rate": with_error(runs["false_share"]),
            "power, p_fwer": with_error(runs["family_wise_power"]) if effect else "",
            "power, q_value": with_error(runs["discovery_power"]) if effect else "",
        }
        records.append(record)
    print_records(records)
