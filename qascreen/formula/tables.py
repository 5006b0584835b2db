"""Take any kind of data frame, and find its columns by name."""

import difflib
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..errors import ScreenError, listing, quoted


def library_of(data: Any) -> str:
    """Name the package that an object's type comes from, without importing that package."""
    return type(data).__module__.partition(".")[0]


def is_table(data: Any) -> bool:
    """Tell whether `data` has named columns."""
    return (
        isinstance(data, pd.DataFrame)
        or (isinstance(data, Mapping) and not hasattr(data, "tocsc"))  # scipy's DOK is a dict
        or (library_of(data) == "polars" and hasattr(data, "columns"))
        or (library_of(data) == "pyarrow" and hasattr(data, "column_names"))
        or (isinstance(data, np.ndarray) and data.dtype.names is not None)
    )


class Table:
    """A pandas view of the user's data, which shares its memory and never writes to it."""

    def __init__(self, data: Any) -> None:
        self.frame = _as_frame(data)
        # The caller's own index may have its look-up table built already.
        labelled = data if isinstance(data, pd.DataFrame) else self.frame
        self.labels = labelled.columns.to_flat_index()
        self.frame.columns = pd.RangeIndex(len(self.labels))  # labels would slow every slice
        if not self.labels.is_unique:
            unique_positions(self.labels.tolist(), "column")
        self._by_text: dict[str, int] | None = None
        self._searches = 0

    @cached_property
    def _positions(self) -> dict[Any, int]:
        return unique_positions(self.labels.tolist(), "column")

    def __len__(self) -> int:
        return len(self.frame)

    def find(self, label: Any) -> int | None:
        """Return a column's position. Text also finds a label, such as 7, that prints as it."""
        self._searches += 1
        if self._searches < 50 and isinstance(label, str) and self.labels.inferred_type == "string":
            # A short formula is not worth a dict of every label.
            return self.labels.get_loc(label) if label in self.labels else None
        position = self._positions.get(label)
        if position is None and isinstance(label, str):
            if self._by_text is None:
                others = (item for item in self._positions.items() if not isinstance(item[0], str))
                self._by_text = {str(name): place for name, place in others}
            position = self._by_text.get(label)
        return position

    def column(self, label: Any) -> pd.Series:
        """Return a column that must be there."""
        position = self.find(label)
        if position is None:
            raise ScreenError(self.no_such_column(label))
        return self.frame.iloc[:, position]

    def no_such_column(self, label: Any) -> str:
        """Say that a column is missing, and what was probably meant."""
        message = f"The data has no column {quoted(label)}."
        if label in self.frame.index.to_flat_index().tolist() or self._heads_a_row(label):
            return (
                f"{message} A row has that name, so the frame looks transposed. It needs a row "
                "for each subject and a column for each feature: try data.T."
            )
        if label in self.frame.index.names:
            return f"{message} It is the index: use data.reset_index()."
        return message + suggestion(label, self._positions)

    def _heads_a_row(self, label: Any) -> bool:
        first = self.frame.iloc[:, 0].tolist() if len(self.labels) else []
        return sum(isinstance(value, str) and value == label for value in first) == 1


def suggestion(label: Any, labels: Iterable[Any]) -> str:
    """Suggest the nearest of `labels`, written as a formula needs it."""
    wanted, texts = str(label).casefold(), {str(name).casefold(): str(name) for name in labels}
    near = [text for text in texts if text.startswith((wanted + "-", wanted + " "))][:1]
    near = near or difflib.get_close_matches(wanted[:200], texts, n=1)
    if not near:
        return ""
    name = texts[near[0]]
    plain = name.replace(".", "_").isidentifier()
    return f" Did you mean {name!r}?" + ("" if plain else f" In a formula, write `{name}`.")


def unique_positions(labels: list[Any], noun: str) -> dict[Any, int]:
    """Map each label to its position, refusing repeats."""
    positions = dict(zip(labels, range(len(labels)), strict=True))
    if len(positions) < len(labels):
        repeated = dict.fromkeys(name for at, name in enumerate(labels) if positions[name] != at)
        raise ScreenError(
            f"More than one {noun} is named {listing(repeated)}. Rename or drop the repeats."
        )
    return positions


def check_alignment(values: Any, index: pd.Index, what: str) -> None:
    """Refuse a Series whose index says that its rows are not those of `index`, in that order."""
    if not isinstance(values, pd.Series) or len(values) != len(index) or values.index.equals(index):
        return
    numbered = pd.RangeIndex(len(index))
    one_is_unlabelled = values.index.equals(numbered) or index.equals(numbered)
    if not one_is_unlabelled or set(values.index) == set(index):
        raise ScreenError(
            f"The index of {what} differs from that of the other data, so it is unclear which "
            "rows belong together. Match them with .reindex(...), or use .to_numpy() to go by "
            "position."
        )


def as_series(values: Any, what: str) -> pd.Series:
    """Take one column of any library."""
    if isinstance(values, pd.Series):
        return values
    if library_of(values) == "polars" and hasattr(values, "dtype"):
        return _from_polars(values)
    if library_of(values) == "pyarrow" and hasattr(values, "to_pandas"):
        return as_series(values.to_pandas(), what)
    if isinstance(values, list | tuple | range | pd.api.extensions.ExtensionArray | pd.Index):
        return pd.Series(values)
    array = values if np.ma.isMaskedArray(values) else np.asarray(values)
    if array.ndim == 2 and array.shape[1] == 1:
        array = np.ravel(array)
    if array.ndim != 1 or array.dtype.names:
        found = f"has shape {array.shape}" if array.ndim else f"is one {type(values).__name__}"
        raise ScreenError(f"{what} must have one value for each row, but it {found}.")
    if not array.dtype.isnative:
        array = array.astype(array.dtype.newbyteorder())
    return pd.Series(array, copy=False)


def _as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    if library_of(data) == "polars" and hasattr(data, "collect"):
        raise ScreenError("The data is a lazy frame. Pass data.collect().")
    if isinstance(data, pd.Series):
        raise ScreenError("The data must be a frame, not a Series. For one row, use df.iloc[[i]].")
    if not is_table(data):
        raise ScreenError(
            f"The data must be a pandas or Polars frame, a pyarrow table or a dict of arrays, "
            f"not a {type(data).__name__}. For an array, use screen_matrix(X, y)."
        )
    if library_of(data) == "pyarrow":
        return data.to_pandas(split_blocks=True)
    if library_of(data) == "polars":
        data = {column.name: column for column in data.get_columns()}
    elif isinstance(data, np.ndarray):
        data = {name: data[name] for name in data.dtype.names or ()}

    columns, index = {}, None
    for name, values in data.items():
        if isinstance(values, pd.Series):
            index = values.index if index is None else index
            check_alignment(values, index, f"column {quoted(name)}")
        columns[name] = as_series(values, f"Column {quoted(name)}").array
        first = next(iter(columns))
        if len(columns[name]) != len(columns[first]):
            raise ScreenError(
                f"Column {quoted(name)} has {len(columns[name])} values, but {quoted(first)} has "
                f"{len(columns[first])}. Every column needs one for each row."
            )
    return pd.DataFrame(columns, index=index, copy=False)


def _from_polars(column: Any) -> pd.Series:
    # Polars's own to_pandas needs pyarrow, and copies.
    dtype = column.dtype
    if dtype.is_float() or dtype.is_integer() or type(dtype).__name__ in ("Duration", "Datetime"):
        return pd.Series(column.to_numpy(), copy=False)
    values = pd.Series(column.to_list(), dtype=object)
    if type(dtype).__name__ == "Enum":
        return values.astype(pd.CategoricalDtype(dtype.categories.to_list()))
    return values.astype("category") if type(dtype).__name__ == "Categorical" else values
