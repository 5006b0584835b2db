"""The object that `align` and `gene_sets` return."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from qascreen.errors import counted
from qascreen.storage import Stored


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

    _x: np.ndarray
    _names: pd.Index
    _clinical: pd.DataFrame
    _report: tuple[tuple[str, str], ...]
    _sets: pd.DataFrame | None = None
    _set_scale: str = ""  # a digest of the rows among which the sets' genes were ranked

    def __repr__(self) -> str:
        (n, p), clinical = self.shape, counted(self._clinical.shape[1], "clinical column")
        lines = [f"Study of {counted(n, 'sample')}: {counted(p, 'feature')} and {clinical}"]
        return "\n".join(lines + [f"{label + ':':<12}{text}" for label, text in self._report])

    def __len__(self) -> int:
        return len(self._x)

    def __getitem__(self, rows: Any) -> "Study":
        rows = rows[0] if isinstance(rows, tuple) and rows[1:] == (...,) else rows
        places = pd.Series(np.arange(len(self)), self._clinical.index)
        if pd.api.types.is_bool_dtype(rows) and hasattr(rows, "fillna"):
            rows = rows.fillna(False).astype(bool)  # as a frame does, it drops an unknown row
        by_label = isinstance(rows, pd.Series) and rows.dtype == bool
        at = np.atleast_1d(np.asarray((places.loc if by_label else places.iloc)[rows]))
        return replace(self, _x=self._x[at], _clinical=self._clinical.iloc[at], _report=())

    @property
    def X(self) -> np.ndarray:
        """The features, with a row for each sample."""
        return self._x

    @property
    def obs(self) -> pd.DataFrame:
        """The clinical columns, indexed by sample. You may add columns to it."""
        return self._clinical

    @property
    def var_names(self) -> pd.Index:
        """The features' names."""
        return self._names

    @property
    def sets(self) -> pd.DataFrame | None:
        """After `gene_sets`, a row for each set: ``size``, ``found``, ``kept`` and ``genes``."""
        return None if self._sets is None else self._sets.copy()

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of samples and of features."""
        return len(self), len(self._names)
