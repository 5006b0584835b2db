"""Turn the frames and columns of any library into those of pandas, and check that rows line up.

No optional library is imported here. Each is recognised by the module of an object's type.
"""

from collections.abc import Hashable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from qascreen.errors import ScreenError, quoted

# A frame, matrix or column as the user passes it. It may come from any library.
UserData: TypeAlias = Any


def library_of(data: object) -> str:
    """Name the package that an object's type comes from, without importing that package."""
    return type(data).__module__.partition(".")[0]


def is_table(data: object) -> bool:
    """Tell whether `data` has named columns."""
    if isinstance(data, pd.DataFrame):
        return True
    if isinstance(data, Mapping):
        return not hasattr(data, "tocsc")  # scipy's DOK matrix is a dict too
    if isinstance(data, np.ndarray):
        return data.dtype.names is not None
    library = library_of(data)
    if library == "polars":
        return hasattr(data, "columns")
    return library == "pyarrow" and hasattr(data, "column_names")


def as_frame(data: UserData) -> pd.DataFrame:
    """Make a new pandas frame of a table, which shares the table's memory where it can."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)

    library = library_of(data)
    if library == "polars" and hasattr(data, "collect"):
        raise ScreenError("The data is a lazy frame. Pass data.collect().")
    if isinstance(data, pd.Series):
        raise ScreenError("The data must be a frame, not a Series. For one row, use df.iloc[[i]].")
    if not is_table(data):
        raise ScreenError(
            f"The data must be a pandas or Polars frame, a pyarrow table, a dict of arrays or "
            f"an AnnData, not a {type(data).__name__}. For an array, use screen_matrix(X, y)."
        )

    if library == "pyarrow":
        return data.to_pandas(split_blocks=True)
    if library == "polars":
        return _frame_of_columns({column.name: column for column in data.get_columns()})
    if isinstance(data, np.ndarray):
        field_names = data.dtype.names or ()
        return _frame_of_columns({name: data[name] for name in field_names})
    return _frame_of_columns(data)


def _frame_of_columns(columns: Mapping[Hashable, UserData]) -> pd.DataFrame:
    """Put columns side by side, by position. The first that has an index gives it to the frame."""
    arrays = {}
    index = None
    for name, values in columns.items():
        if _has_index(values):
            if index is None:
                index = values.index
            check_alignment(values, index, f"column {quoted(name)}")
        arrays[name] = as_series(values, f"Column {quoted(name)}").array

        first_name = next(iter(arrays))
        if len(arrays[name]) != len(arrays[first_name]):
            raise ScreenError(
                f"Column {quoted(name)} has {len(arrays[name])} values, but {quoted(first_name)} "
                f"has {len(arrays[first_name])}. Every column needs one for each row."
            )
    return pd.DataFrame(arrays, index=index, copy=False)


def as_series(values: UserData, what: str) -> pd.Series:
    """Make a Series of one column of any library. `what` names the column in an error."""
    if isinstance(values, pd.Series):
        return values
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        return values.iloc[:, 0]

    library = library_of(values)
    if library == "polars" and hasattr(values, "dtype"):
        return _series_from_polars(values)
    if library == "pyarrow" and hasattr(values, "to_pandas"):
        return as_series(values.to_pandas(), what)
    if isinstance(values, list | tuple | range | pd.api.extensions.ExtensionArray | pd.Index):
        return pd.Series(values)

    array = values if np.ma.isMaskedArray(values) else np.asarray(values)
    if array.ndim == 2 and array.shape[1] == 1:
        array = np.ravel(array)
    if array.ndim != 1 or array.dtype.names:
        found = f"has shape {array.shape}" if array.ndim > 0 else f"is one {type(values).__name__}"
        raise ScreenError(f"{what} must have one value for each row, but it {found}.")
    if not array.dtype.isnative:  # pandas works only in the machine's own byte order
        array = array.astype(array.dtype.newbyteorder())
    return pd.Series(array, copy=False)


def _series_from_polars(column: UserData) -> pd.Series:
    """Convert a Polars column. Its own `to_pandas` needs pyarrow, and copies."""
    dtype = column.dtype
    type_name = type(dtype).__name__
    if type_name.endswith("Int128"):  # numpy has no integers so wide
        integers = [np.nan if value is None else value for value in column.to_list()]
        return pd.Series(integers, dtype=object)
    if dtype.is_float() or dtype.is_integer() or type_name in ("Duration", "Datetime"):
        return pd.Series(column.to_numpy(), copy=False)

    values = pd.Series(column.to_list(), dtype=object)
    if type_name == "Enum":
        return values.astype(pd.CategoricalDtype(dtype.categories.to_list()))
    if type_name == "Categorical":
        return values.astype("category")
    return values


def check_alignment(values: UserData, index: pd.Index, what: str) -> None:
    """Refuse values whose index says that their rows are not those of `index`, in that order.

    A difference in length is left for the caller to report.
    """
    if not _has_index(values) or len(values) != len(index) or values.index.equals(index):
        return
    # The default index 0, 1, 2, ... says nothing of who the rows are, so they go by position.
    # But if the other index holds the same numbers in another order, one side has been shuffled.
    default_index = pd.RangeIndex(len(index))
    one_has_default = values.index.equals(default_index) or index.equals(default_index)
    if one_has_default and set(values.index) != set(index):
        return
    raise ScreenError(
        f"The index of {what} differs from that of the other data, so it is unclear which "
        "rows belong together. Match them with .reindex(...), or use .to_numpy() to go by "
        "position."
    )


def aligned_columns(vectors: Mapping[str, UserData], rows: pd.Index | int) -> dict[str, pd.Series]:
    """Convert the vectors that are not None, which must line up with the data and one another.

    `rows` is the index of the data or, if it has none, its number of rows.
    """
    if isinstance(rows, pd.Index):
        n_rows = len(rows)
        indexes_seen = [rows]
    else:
        n_rows = rows
        indexes_seen = []

    columns = {}
    for name, values in vectors.items():
        if values is None:
            continue
        column = as_series(values, name)
        if len(column) != n_rows:
            raise _other_length(name, len(column), n_rows)
        for index in indexes_seen:
            check_alignment(values, index, name)
        if _has_index(values):
            indexes_seen.append(values.index)
        columns[name] = column
    return columns


def _other_length(name: str, n_values: int, n_rows: int) -> ScreenError:
    """Word the error. Only the response, which is checked first, can show that X is transposed."""
    if name in ("y", "time"):
        return ScreenError(
            f"{name} has {n_values:,} values, but X has {n_rows:,} rows. X needs a row "
            "for each subject and a column for each feature: if it is transposed, pass X.T."
        )
    return ScreenError(
        f"{name} has {n_values:,} values, but the data has {n_rows:,} rows. Give one for each row."
    )


def _has_index(values: object) -> bool:
    return isinstance(values, pd.Series | pd.DataFrame)
