"""Take any kind of data frame, and find its columns by name."""

import difflib
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.core.features import as_index
from qascreen.errors import ScreenError, listing, quoted
from qascreen.inputs.tables.columns import is_numeric
from qascreen.inputs.tables.misreading import how_misread

FINGERPRINTED = 12  # columns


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

    is_training = False  # said to hold the training rows
    _strict = False
    _chosen: list[int] | None = None

    def __init__(self, data: Any) -> None:
        self.frame = _as_frame(data)
        # The caller's own index may have its look-up table built already.
        labelled = data if isinstance(data, pd.DataFrame) else self.frame
        self.labels = labelled.columns.to_flat_index()
        self.frame.columns = pd.RangeIndex(len(self.labels))  # labels would slow every slice
        if not self.labels.is_unique:
            unique_positions(self.labels.tolist(), "column")
        self.width = len(self.labels)  # of the leading columns, which are features
        self._by_text: dict[str, int] | None = None
        self._searches = 0
        self.ambiguous: set[Any] = set()  # the names of hidden columns

    @cached_property
    def _positions(self) -> dict[Any, int]:
        return unique_positions(self.labels.tolist(), "column")

    def __len__(self) -> int:
        return len(self.frame)

    def find(self, label: Any) -> int | None:
        """Return a column's position. Text also finds a label, such as 7, that prints as it."""
        if self._strict and label in self.ambiguous:
            raise ScreenError(
                f"Both a variable and a column of obs, or a feature and a clinical column, are "
                f"named {quoted(label)}. Rename one."
            )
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

    @contextmanager
    def refusing_ambiguity(self) -> Iterator[None]:
        """While the user's own names are looked up, refuse one that fits two columns."""
        self._strict = True
        try:
            yield
        finally:
            self._strict = False

    @property
    def dotted(self) -> Sequence[int]:
        """The positions that ``.`` stands for."""
        return range(self.width) if self._chosen is None else self._chosen

    def choose(self, features: Any) -> None:
        """Narrow ``.`` to some names, or to those that fit a pattern."""
        if features is None:
            return
        if pd.api.types.is_scalar(features):
            is_name = self.find(features) is not None or not isinstance(features, str)
            features = [features] if is_name else {"regex": features}
        features = {"regex": features} if isinstance(features, re.Pattern) else features
        if isinstance(features, Mapping):
            try:
                places = pd.Series(range(self.width), self.labels[: self.width]).filter(**features)
            except (TypeError, re.error) as error:
                raise ScreenError(
                    f"features is no pattern ({error}). Pass names, a regular expression, or "
                    "{'like': text}."
                ) from None
            self._chosen = places.tolist()
        elif getattr(features, "ndim", 1) == 1 and all(map(pd.api.types.is_hashable, features)):
            self._chosen = list(dict.fromkeys(map(self.require, features)))
        else:
            raise ScreenError("features takes names of columns, or a pattern; not their values.")
        if not self._chosen:
            raise ScreenError(
                f"features={quoted(features)} fits no column. They begin "
                f"{listing(self.labels[:4])}."
            )

    def require(self, label: Any) -> int:
        """Return the position of a column that must be there."""
        position = self.find(label)
        if position is None:
            raise ScreenError(self.no_such_column(label))
        return position

    def column(self, label: Any) -> pd.Series:
        """Return a column that must be there."""
        return self.at(self.require(label))

    def at(self, position: int) -> pd.Series:
        """Return a column by its position."""
        return self.frame.iloc[:, position]

    def are_numeric(self) -> Flags:
        """Flag the columns that are plainly numeric."""
        dtypes = self.frame.dtypes.tolist()
        if all(map(is_numeric, set(dtypes))):
            return np.ones(len(dtypes), bool)
        return np.array([*map(is_numeric, dtypes)], bool)

    def where_numeric(self, columns: Ints) -> Ints:
        """Replace by -1 the positions of the other columns."""
        return np.where(np.r_[self.are_numeric(), False][columns], columns, -1)

    def numbers(self, columns: Ints) -> Floats:
        """Return a row of values for each of some numeric columns."""
        # read_csv stores each column apart, and slicing such a frame takes longer than screening
        # it. pandas has a quick way in but no public one, so it is used only where it exists.
        frame = self.frame
        pieces = getattr(getattr(frame, "_mgr", None), "nblocks", 0)
        if pieces > frame.shape[1] / 10 and hasattr(frame, "_get_column_array"):
            arrays = [frame._get_column_array(column) for column in columns.tolist()]
            if all(type(array) is np.ndarray for array in arrays):
                return np.array(arrays, float).reshape(len(columns), len(frame))
        if (together := _stored_together(frame, columns)) is not None:
            return together
        return frame.iloc(axis=1)[as_index(columns)].to_numpy(float, na_value=np.nan).T

    def dask_array(self, columns: Ints) -> Any:
        """Return the Dask array that holds the first of `columns`, if there is one."""
        return None

    @cached_property
    def fingerprint(self) -> dict[Any, int]:
        """Digests of a few columns, by which these rows can be known again."""
        own = range(len(self.labels) - self.frame.shape[1], len(self.labels))
        return {
            self.labels[at]: _digest(self.at(at)) for at in own[:: len(own) // FINGERPRINTED + 1]
        }

    def has_rows_of(self, fingerprint: Mapping[Any, int]) -> bool:
        """Tell whether these are the rows of another table, whatever columns they have lost."""
        shared = [label for label in fingerprint if self.find(label) is not None]
        same = (_digest(self.column(label)) == fingerprint[label] for label in shared)
        return self.is_training or (bool(shared) and all(same))

    def no_such_column(self, label: Any) -> str:
        """Say that a column is missing, and what was probably meant."""
        cause = self.why_absent(label)
        hint = f" {cause}" if cause else suggestion(label, self._positions)
        return f"The data has no column {quoted(label)}.{hint}"

    def why_absent(self, label: Any) -> str:
        """Name the cause, if the table's form shows one."""
        if misread := how_misread(self.labels, self.frame, label):
            return misread
        if label in self.frame.index.to_flat_index().tolist() or self._heads_a_row(label):
            return (
                "A row has that name, so the frame looks transposed. It needs a row for each "
                "subject and a column for each feature: try data.T, or qa.align."
            )
        return "It is the index: use data.reset_index()." if label in self.frame.index.names else ""

    def _heads_a_row(self, label: Any) -> bool:
        first = self.frame.iloc[:, 0].tolist() if self.frame.shape[1] else []
        return sum(isinstance(value, str) and value == label for value in first) == 1


def _digest(column: pd.Series) -> int:
    hashable = column.astype(float) if is_numeric(column.dtype) else column.astype(str)
    return int(pd.util.hash_pandas_object(hashable.reset_index(drop=True)).to_numpy().sum())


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
    """Refuse values whose index says that their rows are not those of `index`, in that order."""
    labelled = isinstance(values, pd.Series | pd.DataFrame)
    if not labelled or len(values) != len(index) or values.index.equals(index):
        return
    numbered = pd.RangeIndex(len(index))
    one_is_unlabelled = values.index.equals(numbered) or index.equals(numbered)
    if not one_is_unlabelled or set(values.index) == set(index):
        raise ScreenError(
            f"The index of {what} differs from that of the other data, so it is unclear which "
            "rows belong together. Match them with .reindex(...), or use .to_numpy() to go by "
            "position."
        )


def aligned_columns(vectors: Mapping[str, Any], rows: pd.Index | int) -> dict[str, pd.Series]:
    """Take the vectors that are not None, which must line up with the data and with one another."""
    n, indexes = (len(rows), [rows]) if isinstance(rows, pd.Index) else (rows, [])
    columns = {}
    for name, values in vectors.items():
        if values is None:
            continue
        columns[name] = as_series(values, name)
        if len(columns[name]) != n:
            raise ScreenError(
                f"{name} has {len(columns[name]):,} values, but X has {n:,} rows. X needs a row "
                "for each subject and a column for each feature: if it is transposed, pass X.T."
            )
        for index in indexes:
            check_alignment(values, index, name)
        indexes += [values.index] if isinstance(values, pd.Series | pd.DataFrame) else []
    return columns


def as_series(values: Any, what: str) -> pd.Series:
    """Take one column of any library."""
    if isinstance(values, pd.Series):
        return values
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        return values.iloc[:, 0]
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
            f"The data must be a pandas or Polars frame, a pyarrow table, a dict of arrays or "
            f"an AnnData, not a {type(data).__name__}. For an array, use screen_matrix(X, y)."
        )
    if library_of(data) == "pyarrow":
        return data.to_pandas(split_blocks=True)
    if library_of(data) == "polars":
        data = {column.name: column for column in data.get_columns()}
    elif isinstance(data, np.ndarray):
        data = {name: data[name] for name in data.dtype.names or ()}

    columns, index = {}, None
    for name, values in data.items():
        if isinstance(values, pd.Series | pd.DataFrame):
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
    if type(dtype).__name__.endswith("Int128"):  # numpy has none
        return pd.Series([np.nan if v is None else v for v in column.to_list()], dtype=object)
    if dtype.is_float() or dtype.is_integer() or type(dtype).__name__ in ("Duration", "Datetime"):
        return pd.Series(column.to_numpy(), copy=False)
    values = pd.Series(column.to_list(), dtype=object)
    if type(dtype).__name__ == "Enum":
        return values.astype(pd.CategoricalDtype(dtype.categories.to_list()))
    return values.astype("category") if type(dtype).__name__ == "Categorical" else values


def _stored_together(frame: pd.DataFrame, columns: Ints) -> Floats | None:
    """Give a view of floats that lie in one array. pandas 2 would copy them."""
    manager: Any = getattr(frame, "_mgr", None)
    if not len(columns) or not hasattr(manager, "blknos"):
        return None
    numbers = manager.blknos[columns]
    values = manager.blocks[numbers[0]].values
    if np.ptp(numbers) or type(values) is not np.ndarray or values.dtype != np.float64:
        return None
    view = values[as_index(manager.blklocs[columns])]
    view.flags.writeable = False
    return view
