"""What the rest of the package knows of the user's data, whatever form it came in."""

from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.core.call import Call, DataArgument
from qascreen.core.features import Catalogue, Source
from qascreen.core.response import Response
from qascreen.errors import ScreenError, listing, warn


class Reader(Protocol):
    """Reads new data as the training data was read. It pickles, and holds no feature's values."""

    def features(self, newdata: Any, positions: Ints) -> tuple[Floats, Any]:
        """Return a row of values for each of some features, and the index of the new rows."""

    def own_levels(self, newdata: Any, position: int) -> Floats:
        """Number the levels that a factor has in new data, whatever training called them."""

    def products(self) -> dict[int, list[str]]:
        """List the features that are products, each with the names of its parts."""

    def design_terms(self) -> dict[str, list[str]]:
        """Write the terms of the design, by the names of the arguments that take them."""

    def absent(self, newdata: Any, positions: Ints) -> Flags:
        """Flag the features that new data has no columns for."""

    def select(self, newdata: Any, positions: Ints) -> Any:
        """Return some features as the user would want them back."""

    def response(self, newdata: Any, y: Any, **design: Any) -> Response:
        """Return the response of the new rows. `y` and `design` give what no column does."""

    def strata(self, newdata: Any, vector: Any) -> list[str]:
        """Name the stratum of each new row; none, if neither a column nor the `vector` tells."""

    def unstratified(self) -> "Reader":
        """Make a reader that looks for no strata."""

    def source(self, data: Any) -> Source:
        """Open the training data again."""


class Dataset(NamedTuple):
    """A response and its candidate features."""

    response: Response
    catalogue: Catalogue
    source: Source
    reader: Reader
    given: Ints  # the positions of the covariates, which are no candidates
    call: Call


class Extras(NamedTuple):
    """The arguments of a screen that hold data, or say where it lies."""

    weights: Any = None  # each part of the design is a column's name or a vector
    strata: Any = None
    layer: Any = None
    cluster: Any = None
    interaction: Any = None
    features: Any = None

    @classmethod
    def taken_from(cls, options: dict[str, Any], **more: Any) -> "Extras":
        """Take them out of a call's other options."""
        return cls(**{name: options.pop(name, None) for name in cls._fields} | more)

    @property
    def design(self) -> dict[str, Any]:
        """Those that were given, and describe the rows."""
        return {
            k: v
            for k, v in self._asdict().items()
            if v is not None and k not in ("layer", "features")
        }

    @staticmethod
    def is_name(value: Any) -> bool:
        """Tell a column's name from a vector."""
        return value is not None and pd.api.types.is_scalar(value)

    @property
    def names_columns(self) -> bool:
        """Whether the design, or the features, are to be found among the columns."""
        return self.features is not None or any(map(self.is_name, self.design.values()))

    @property
    def arguments(self) -> tuple[DataArgument, ...]:
        """Those that were given, without any data that they hold."""
        return tuple(
            DataArgument(name, value if self.is_name(value) else None)
            for name, value in self._asdict().items()
            if value is not None
        )

    def check_layer(self, annotated: bool) -> None:
        """Refuse a layer of data that has none."""
        if self.layer is not None and not annotated:
            raise ScreenError("layer would be ignored: only an AnnData has layers. Leave it out.")


def infinities_as_gaps(values: Floats, names: pd.Index) -> Floats:
    """Treat new data's infinite values as training data's are."""
    infinite = np.isinf(values)
    if infinite.any():
        warn(infinities_notice(names[infinite.any(axis=1)]))
    return np.where(infinite, np.nan, values)


def infinities_notice(names: pd.Index) -> str:
    """Name the features that held infinite values."""
    return f"Infinite values in {listing(names)} were treated as missing."
