"""The object that `align` and `gene_sets` return."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from qascreen.core.arrays import Floats, Ints
from qascreen.core.stored import Stored
from qascreen.errors import counted
from qascreen.inputs.dataset import UserData
from qascreen.inputs.gene_sets.scoring import SetScoring

ReportLine = tuple[str, str]  # a label, such as "Matched", and its text


@dataclass(frozen=True, eq=False, repr=False)
class Study(Stored):
    """Features beside their subjects' clinical columns. Calls take it as they take an AnnData.

    ``study[rows]`` keeps some samples, by a mask, positions or a slice.

    Examples
    --------
    >>> import qascreen as qa
    >>> data = qa.simulate.example("hazards", n=600, p=100, seed=0).data
    >>> study = qa.gene_sets(data, {"first": ["x1", "x2", "x3"]}, min_size=3)
    >>> study.shape, study[:10].shape
    ((600, 1), (10, 1))
    """

    _features: Floats  # (samples, features)
    _feature_names: pd.Index
    _clinical: pd.DataFrame  # a row for each sample
    _report: tuple[ReportLine, ...]  # how the study was made, which printing it shows
    # Only a study from `gene_sets` has the last two.
    _sets: pd.DataFrame | None = None
    _set_scoring: SetScoring | None = None

    def __repr__(self) -> str:
        samples = counted(len(self), "sample")
        features = counted(len(self._feature_names), "feature")
        clinical = counted(self._clinical.shape[1], "clinical column")
        lines = [f"Study of {samples}: {features} and {clinical}"]
        for label, text in self._report:
            lines.append(f"{label + ':':<12}{text}")
        return "\n".join(lines)

    def __len__(self) -> int:
        return len(self._features)

    def __getitem__(self, rows: UserData) -> "Study":
        positions = self._positions_of(rows)
        return replace(
            self,
            _features=self._features[positions],
            _clinical=self._clinical.iloc[positions],
            _report=(),  # its counts are those of the whole study
        )

    def _positions_of(self, rows: UserData) -> Ints:
        """Turn a mask, a slice or positions into positions."""
        if isinstance(rows, tuple) and rows[1:] == (...,):
            rows = rows[0]  # scikit-learn takes rows as X[rows, ...]
        if pd.api.types.is_bool_dtype(rows) and hasattr(rows, "fillna"):
            rows = rows.fillna(False).astype(bool)  # an unknown row is dropped, as a frame drops it

        positions = pd.Series(np.arange(len(self)), self._clinical.index)
        is_labelled_mask = isinstance(rows, pd.Series) and rows.dtype == bool
        chosen = positions.loc[rows] if is_labelled_mask else positions.iloc[rows]
        return np.atleast_1d(np.asarray(chosen))

    @property
    def X(self) -> np.ndarray:
        """The features, with a row for each sample."""
        return self._features

    @property
    def obs(self) -> pd.DataFrame:
        """The clinical columns, indexed by sample. You may add columns to it."""
        return self._clinical

    @property
    def var_names(self) -> pd.Index:
        """The features' names."""
        return self._feature_names

    @property
    def sets(self) -> pd.DataFrame | None:
        """After `gene_sets`, a row for each set: ``size``, ``found``, ``kept`` and ``genes``."""
        if self._sets is None:
            return None
        return self._sets.copy()

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of samples and of features."""
        return len(self), len(self._feature_names)


def set_scoring_of(data: UserData) -> SetScoring | None:
    """Say how the features of some data were made, if they are the scores of gene sets."""
    if isinstance(data, tuple) and data:
        data = data[0]  # the features, beside their covariates
    return data._set_scoring if isinstance(data, Study) else None
