"""Split real studies at random and pool the parts, to see when `pool` gives a notice."""

import warnings
from itertools import combinations

import numpy as np
import pandas as pd
from numpy.random import Generator

import qascreen as qa
from benchmarks.harness import print_records, print_table
from qascreen.errors import held_warnings, kind_of

from .common import SURV, with_error
from .real_data import BREAST, GENE_COHORTS, SURVSET_FORMULA, survset, survset_index

SPLITS = 10  # of each gene cohort, for each overlap
MOST_COLUMNS = 3000  # of each gene cohort
OVERLAPS = {"none": 0, "a quarter": 0.25, "half": 0.5}  # the share of a part that is in both
SHARED_PATIENTS = "cohorts share patients"  # the kind of the notice that should then be given
SHOWN_CHARACTERS = 150  # of each notice


def notices_of_pool(fits: list[qa.ScreenResult]) -> list[str]:
    """Pool some screens, and give the notices."""
    with held_warnings() as notices:
        qa.pool(fits)
    return notices


def notices_of_parts(data: pd.DataFrame, overlap: float, rng: Generator) -> list[str]:
    """Pool two equal parts that cover a study. If either cannot be screened, there is no notice."""
    shuffled = data.sample(frac=1, random_state=rng)
    size = int(len(data) / (2 - overlap))
    parts = [shuffled[:size], shuffled[-size:]]
    try:
        fits = [qa.screen(SURVSET_FORMULA, part, "all", progress=False) for part in parts]
    except qa.ScreenError:
        return []
    return notices_of_pool(fits)


def is_overlap_noticed(data: pd.DataFrame, overlap: float, rng: Generator) -> bool:
    """Split a study once, and tell whether `pool` says that the parts share patients."""
    notices = notices_of_parts(data, overlap, rng)
    return any(kind_of(notice) == SHARED_PATIENTS for notice in notices)


def print_shared_patients(rng: Generator) -> None:
    """Print how often shared patients are noticed."""
    cohorts = [survset(name).iloc[:, :MOST_COLUMNS] for name in GENE_COHORTS]
    record = {"patients shared by two parts of a gene cohort": "noticed"}
    for label, overlap in OVERLAPS.items():
        noticed = []
        for data in cohorts:
            noticed += [is_overlap_noticed(data, overlap, rng) for _ in range(SPLITS)]
        record[label] = with_error(noticed, digits=2)
    print_records([record])


def print_false_alarms(rng: Generator) -> None:
    """Print every notice about cohorts that may soundly be pooled."""
    rows = []
    names = survset_index().query("~is_td")["ds"]
    for name in names:
        for notice in notices_of_parts(survset(name), overlap=0, rng=rng):
            rows.append([name, notice[:SHOWN_CHARACTERS]])

    fits = {name: qa.screen(SURV, qa.datasets.load_breast(name), "all") for name in BREAST}
    for first, second in combinations(BREAST, 2):
        for notice in notices_of_pool([fits[first], fits[second]]):
            rows.append([f"{first} and {second}", notice])
    print_table([f"halves of {len(names)} studies, and the breast cohorts", "notice"], rows)


def run() -> None:
    """Print the notices that are due, and then those that are not."""
    warnings.simplefilter("ignore", qa.ScreenWarning)
    rng = np.random.default_rng(0)
    print_shared_patients(rng)
    print_false_alarms(rng)
