"""What the rest of the package knows of the user's data, whatever form it came in."""

from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from ..errors import listing, warn
from ..features import Catalogue, Source
from ..response import Response


class Reader(Protocol):
    """Reads new data as the training data was read. It pickles, and holds no feature's values."""

    def features(self, newdata: Any, positions: Ints) -> tuple[Floats, Any]:
        """Return a row of values for each of some features, and the index of the new rows."""

    def select(self, newdata: Any, positions: Ints) -> Any:
        """Return some features as the user would want them back."""

    def response(self, newdata: Any, y: Any) -> Response:
        """Return the response of the new rows. `y` gives it where no formula does."""

    def source(self, data: Any) -> Source:
        """Open the training data again."""


class Dataset(NamedTuple):
    """A response and its candidate features."""

    response: Response
    catalogue: Catalogue
    source: Source
    reader: Reader
    given: Ints  # the positions of the given features, which are no candidates
    description: str  # the first arguments of the call, for summaries


def infinities_as_gaps(values: Floats, names: pd.Index) -> Floats:
    """Treat new data's infinite values as training data's are."""
    infinite = np.isinf(values)
    if infinite.any():
        warn_of_infinities(names[infinite.any(axis=1)])
    return np.where(infinite, np.nan, values)


def warn_of_infinities(names: pd.Index) -> None:
    """Name the features that held infinite values."""
    warn(f"Infinite values in {listing(names)} were treated as gaps.")
