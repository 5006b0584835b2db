"""The real cohorts that the studies share, and their splits into training and test rows."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

# SurvSet's ten cohorts with over 500 genes, in two groups that are also reported apart.
DEVELOPMENT = ["DLBCL", "MCLcleaned", "gse1992", "gse3143", "gse4335", "vdv"]
HELD_BACK = ["AML_Bull", "chop", "DBCD", "NSBCD"]
GENE_COHORTS = DEVELOPMENT + HELD_BACK
CLINICAL = {"num_age", "num_size", "num_erlev"}  # their numeric columns that are not genes

BREAST = ("gse4335", "gse1992", "gse3143")  # the three that ship with the package
SURVSET_FORMULA = "Surv(time, event == 1) ~ . - pid"


class Cohort(NamedTuple):
    """Some patients' features and outcomes."""

    x: np.ndarray  # (patients, features)
    y: np.ndarray  # scikit-survival's records, with the fields "event" and "time"

    def patients(self, rows: np.ndarray) -> "Cohort":
        """Keep some of the rows."""
        return Cohort(self.x[rows], self.y[rows])


def survset_index() -> pd.DataFrame:
    """List SurvSet's studies: the name is `ds`, and `is_td` marks those recorded in spells."""
    from SurvSet.data import SurvLoader  # here, since the tests use this module without SurvSet

    return SurvLoader().df_ds


@cache
def survset(name: str) -> pd.DataFrame:
    """Load one of SurvSet's studies."""
    from SurvSet.data import SurvLoader

    return SurvLoader().load_dataset(name)["df"]


def outcome_of(data: pd.DataFrame) -> np.ndarray:
    """Give the outcome of a SurvSet study in scikit-survival's form."""
    from sksurv.util import Surv

    return Surv.from_arrays(data["event"], data["time"])


def gene_cohort(name: str) -> Cohort:
    """Load a cohort's complete genes, without its clinical columns."""
    data = survset(name)
    genes = [column for column in data if column.startswith("num_") and column not in CLINICAL]
    return Cohort(data[genes].dropna(axis=1).to_numpy(float), outcome_of(data))


def splits(cohort: Cohort, count: int) -> Iterator[tuple[Cohort, Cohort]]:
    """Give training and test parts, holding out a third of the events and of the censorings."""
    rng = np.random.default_rng(0)
    for _ in range(count):
        # The rows are sorted by their status, and at random within it.
        order = np.lexsort((rng.random(len(cohort.y)), cohort.y["event"]))
        test_rows = np.sort(order[::3])
        training_rows = np.setdiff1d(order, test_rows)
        yield cohort.patients(training_rows), cohort.patients(test_rows)
