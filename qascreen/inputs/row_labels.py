"""Remember how the training rows were labelled, so that values passed later are paired rightly.

A stored result has no training table to consult. It keeps a digest of the rows' labels, and not
the labels themselves, which often identify patients.
"""

import hashlib
from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from qascreen.inputs.outcome.surv import Surv

# "none": the rows came as arrays, which have no index.
# "numbered": 0, 1, 2 and so on, which is what pandas gives to rows that have no labels.
# "shuffled": those same numbers in another order, as after sorting a numbered frame.
# "named": any other labels.
LabelKind = Literal["none", "numbered", "shuffled", "named"]

LARGEST_EXACT_FLOAT = 2**53  # up to which a float holds every whole number


class RowLabels(NamedTuple):
    """What is needed to tell whether two indexes of one length list the same rows in one order."""

    kind: LabelKind
    digest: str = ""  # of the labels in order; empty if the kind says all that there is to know

    @classmethod
    def of(cls, index: pd.Index) -> "RowLabels":
        """Describe an index. Equal labels give equal records, whatever their dtype."""
        if isinstance(index, pd.RangeIndex) and index.start == 0 and index.step == 1:
            return cls("numbered")

        levels = [_plain(index.get_level_values(level)) for level in range(index.nlevels)]
        kind: LabelKind = "named"
        if len(levels) == 1 and levels[0].dtype == np.int64:
            row_numbers = np.arange(len(index))
            if np.array_equal(levels[0], row_numbers):
                return cls("numbered")
            if np.array_equal(np.sort(levels[0]), row_numbers):
                kind = "shuffled"

        digest = hashlib.sha256()
        for labels in levels:
            digest.update(_as_bytes(labels))
        return cls(kind, digest.hexdigest())

    @classmethod
    def among(cls, passed: Iterable[object]) -> "RowLabels":
        """Find the most telling labels among a call's data, whose parts are known to line up."""
        found = cls("none")
        for part in passed:
            if isinstance(part, Surv):
                labels = cls.among([part.time, part.event, part.entry, part.competing])
            elif isinstance(part, pd.Series | pd.DataFrame):
                labels = cls.of(part.index)
            else:
                continue
            if labels.digest:
                return labels
            if labels.kind == "numbered":
                found = labels
        return found

    def contradicts(self, other: "RowLabels") -> bool:
        """Tell whether pairing these rows with others by position would go against their labels.

        The rule is that of `check_alignment`. Rows that are only numbered may be paired with named
        ones, since the numbers then say nothing of who is who.
        """
        kinds = {self.kind, other.kind}
        if "none" in kinds or kinds == {"numbered", "named"}:
            return False
        return self != other


def _plain(labels: pd.Index) -> np.ndarray:
    """Give whole numbers as int64, and any other labels as objects, with None for a missing one."""
    if labels.dtype.kind in "iu" and not labels.hasnans:
        return labels.to_numpy().astype(np.int64)

    objects = labels.to_numpy(object, copy=True)
    if labels.hasnans:
        objects[labels.isna()] = None
    elif pd.api.types.infer_dtype(objects) in ("integer", "floating", "mixed-integer-float"):
        numbers = objects.astype(float)
        if (np.abs(numbers) < LARGEST_EXACT_FLOAT).all() and (numbers == numbers.round()).all():
            return numbers.astype(np.int64)
    return objects


def _as_bytes(labels: np.ndarray) -> bytes:
    """Write labels in a form that is the same on every machine, and in every version of pandas."""
    if labels.dtype == np.int64:
        return labels.astype("<i8").tobytes()
    text = "\0".join(map(str, labels.tolist()))
    return text.encode(errors="backslashreplace")
