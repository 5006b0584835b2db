"""Read two classes in words, as scikit-learn's classifiers take them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from qascreen.inputs.outcome.status import labels_of, likely_yes
from qascreen.inputs.tables.columns import numbers_in
from qascreen.inputs.tables.conversion import UserData, as_series
from qascreen.inputs.tables.labels import warn_of_look_alikes


class TwoClasses(NamedTuple):
    """An outcome in words, as a yes or no."""

    labels: tuple[object, object]  # the no, and the yes
    is_yes: pd.Series  # 1 or 0, and NaN where the class is missing


def two_classes(y: UserData) -> TwoClasses | None:
    """Read a vector that holds just two words. Any other outcome gives None."""
    array = np.asarray(y, dtype=object if isinstance(y, list | tuple) else None)
    is_one_column = array.ndim > 0 and array.size == len(array)
    if not is_one_column or array.dtype.kind not in "OSUT":
        return None
    column = as_series(y, "y")
    if numbers_in(column) is not None:
        return None
    codes, labels = labels_of(column, "y")
    if len(labels) != 2:
        return None

    warn_of_look_alikes({"y": labels})
    yes = labels.index(likely_yes(labels))
    is_yes = np.where(codes < 0, np.nan, codes == yes)
    return TwoClasses((labels[1 - yes], labels[yes]), pd.Series(is_yes, column.index))
