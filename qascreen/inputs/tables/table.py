"""Find the columns of a data frame by name, and read them without copying the frame."""

import difflib
import re
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property

import numpy as np
import pandas as pd

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.core.features import as_index
from qascreen.errors import ScreenError, listing, quoted
from qascreen.inputs.tables.columns import is_numeric
from qascreen.inputs.tables.conversion import UserData, as_frame
from qascreen.inputs.tables.misreading import how_misread

# A dozen columns are enough to tell one set of rows from another, and are quick to hash.
MAX_FINGERPRINT_COLUMNS = 12
# What a missing value may have become in a stored digest of text. A new digest takes the first.
# Left to itself, pandas 2 writes it out in one of four ways, and pandas 3 keeps it missing.
MISSING_AS_TEXT = ("nan", "None", "<NA>", "NaT", None)
# A dict of all the labels is quicker to search than pandas' index, but a short formula would not
# repay building it.
SEARCHES_BEFORE_DICT = 50
# A frame whose arrays hold fewer columns than this on average is quicker to read column by column.
MIN_COLUMNS_PER_ARRAY = 10
# difflib takes quadratic time, so only the start of a very long name is compared.
MAX_COMPARED_CHARACTERS = 200


class Table:
    """A pandas view of the user's data, which shares its memory and never writes to it.

    Attributes
    ----------
    frame : DataFrame
        The data. Its columns are numbered, since labels would slow every slice.
    labels : Index
        The name of each column.
    width : int
        How many of the leading columns are features. In a plain frame, all of them are.
    ambiguous : set
        The names that fit two columns, of which only the feature is in the table.
    is_training : bool
        Whether the caller has said that these are the training rows.
    """

    def __init__(self, data: UserData) -> None:
        self.frame = as_frame(data)
        # The caller's own index may have its look-up table built already.
        labelled = data if isinstance(data, pd.DataFrame) else self.frame
        self.labels = labelled.columns.to_flat_index()
        if not self.labels.is_unique:
            unique_positions(self.labels.tolist(), "column")  # which raises, naming the repeats
        self.frame.columns = pd.RangeIndex(len(self.labels))
        self.width = len(self.labels)
        self.ambiguous: set[Hashable] = set()
        self.is_training = False
        self._refuses_ambiguity = False
        self._chosen: list[int] | None = None
        self._n_searches = 0

    def __len__(self) -> int:
        return len(self.frame)

    # Finding columns by name

    def find(self, label: Hashable) -> int | None:
        """Return a column's position. Text also finds a label, such as 7, that prints as it."""
        if self._refuses_ambiguity and label in self.ambiguous:
            raise ScreenError(
                f"Both a variable and a column of obs, or a feature and a clinical column, are "
                f"named {quoted(label)}. Rename one."
            )
        self._n_searches += 1
        if not isinstance(label, str):
            return self._position_of_label.get(label)
        if self._n_searches < SEARCHES_BEFORE_DICT and self.labels.inferred_type == "string":
            return self.labels.get_loc(label) if label in self.labels else None
        position = self._position_of_label.get(label)
        if position is None:
            return self._position_of_printed_label.get(label)
        return position

    @cached_property
    def _position_of_label(self) -> dict[Hashable, int]:
        return unique_positions(self.labels.tolist(), "column")

    @cached_property
    def _position_of_printed_label(self) -> dict[str, int]:
        """The positions of the labels that are not text, by how they print."""
        return {
            str(label): position
            for label, position in self._position_of_label.items()
            if not isinstance(label, str)
        }

    def require(self, label: Hashable) -> int:
        """Return the position of a column that must be there."""
        position = self.find(label)
        if position is None:
            raise ScreenError(self.no_such_column(label))
        return position

    @contextmanager
    def refusing_ambiguity(self) -> Iterator[None]:
        """While the user's own names are looked up, refuse one that fits two columns."""
        self._refuses_ambiguity = True
        try:
            yield
        finally:
            self._refuses_ambiguity = False

    # What the dot of a formula stands for

    @property
    def dotted(self) -> Sequence[int]:
        """The positions that ``.`` stands for."""
        return range(self.width) if self._chosen is None else self._chosen

    def choose(self, features: UserData) -> None:
        """Narrow ``.`` to some names, or to those that fit a pattern. None leaves it whole."""
        if features is None:
            return
        if pd.api.types.is_scalar(features):
            is_name = self.find(features) is not None or not isinstance(features, str)
            features = [features] if is_name else {"regex": features}
        elif isinstance(features, re.Pattern):
            features = {"regex": features}

        if isinstance(features, Mapping):
            self._chosen = self._positions_matching(features)
        elif _is_list_of_names(features):
            positions = [self.require(name) for name in features]
            self._chosen = list(dict.fromkeys(positions))
        else:
            raise ScreenError("features takes names of columns, or a pattern; not their values.")

        if not self._chosen:
            raise ScreenError(
                f"features={quoted(features)} fits no column. They begin "
                f"{listing(self.labels[:4])}."
            )

    def _positions_matching(self, pattern: Mapping[str, object]) -> list[int]:
        """Find the features that pandas' `filter` keeps, given its keyword arguments."""
        positions = pd.Series(range(self.width), self.labels[: self.width])
        try:
            return positions.filter(**pattern).tolist()
        except (TypeError, re.error) as error:
            raise ScreenError(
                f"features is no pattern ({error}). Pass names, a regular expression, or "
                "{'like': text}."
            ) from None

    # Reading values

    def column(self, label: Hashable) -> pd.Series:
        """Return a column that must be there."""
        return self.at(self.require(label))

    def at(self, position: int) -> pd.Series:
        """Return a column by its position."""
        return self.frame.iloc[:, position]

    def are_numeric(self) -> Flags:
        """Flag the columns whose dtype is numeric."""
        dtypes = self.frame.dtypes.tolist()
        # Thousands of columns have only a few dtypes between them, so each is examined once.
        other_dtypes = {dtype for dtype in set(dtypes) if not is_numeric(dtype)}
        if not other_dtypes:
            return np.ones(len(dtypes), bool)
        return np.array([dtype not in other_dtypes for dtype in dtypes], bool)

    def where_numeric(self, columns: Ints) -> Ints:
        """Replace by -1 the position of each column that is not numeric. A -1 stays as it is."""
        numeric = np.append(self.are_numeric(), False)  # position -1 reads the appended False
        return np.where(numeric[columns], columns, -1)

    def numbers(self, columns: Ints) -> Floats:
        """Read some numeric columns, as an array of shape (columns, rows). It may be a view."""
        values = _stored_apart(self.frame, columns)
        if values is None:
            values = _stored_together(self.frame, columns)
        if values is None:
            selected = self.frame.iloc(axis=1)[as_index(columns)]
            values = selected.to_numpy(float, na_value=np.nan).T
        return values

    def dask_array(self, columns: Ints) -> UserData | None:
        """Return the Dask array that holds the first of `columns`, if there is one."""
        return None

    # Knowing the same rows again

    @cached_property
    def fingerprint(self) -> dict[Hashable, int]:
        """Digests of a few evenly spaced columns, by which these rows can be known again."""
        # A matrix that is joined to the frame comes before it, and may be slow to read.
        first_in_frame = len(self.labels) - self.frame.shape[1]
        spacing = self.frame.shape[1] // MAX_FINGERPRINT_COLUMNS + 1
        positions = range(first_in_frame, len(self.labels), spacing)
        return {self.labels[position]: _digest(self.at(position)) for position in positions}

    def has_rows_of(self, fingerprint: Mapping[Hashable, int]) -> bool:
        """Tell whether these are the rows of another table, whatever columns they have lost."""
        if self.is_training:
            return True
        shared = [label for label in fingerprint if self.find(label) is not None]
        if not shared:
            return False
        return all(_has_digest(self.column(label), fingerprint[label]) for label in shared)

    # Explaining an absent column

    def no_such_column(self, label: Hashable) -> str:
        """Say that a column is absent, and what was probably meant."""
        cause = self.why_absent(label)
        hint = f" {cause}" if cause else suggestion(label, self._position_of_label)
        return f"The data has no column {quoted(label)}.{hint}"

    def why_absent(self, label: Hashable) -> str:
        """Say why a column is absent, if the form of the table shows it. Otherwise return ""."""
        misreading = how_misread(self.labels, self.frame, label)
        if misreading:
            return misreading
        if self._names_a_row(label):
            return (
                "A row has that name, so the frame looks transposed. It needs a row for each "
                "subject and a column for each feature: try data.T, or qa.align."
            )
        if label in self.frame.index.names:
            return "It is the index: use data.reset_index()."
        return ""

    def _names_a_row(self, label: Hashable) -> bool:
        """Tell whether a label is in the index, or stands just once in the first column."""
        if label in self.frame.index.to_flat_index().tolist():
            return True
        if self.frame.shape[1] == 0:
            return False
        first_column = self.frame.iloc[:, 0].tolist()
        texts = [value for value in first_column if isinstance(value, str)]
        return isinstance(label, str) and texts.count(label) == 1


def suggestion(label: object, labels: Iterable[object]) -> str:
    """Suggest the nearest of `labels`, written as a formula needs it. Return "" if none is near."""
    wanted = str(label).casefold()
    spelling_of = {str(name).casefold(): str(name) for name in labels}

    # A formula cuts a name such as "NKX2-1" or "body mass" short, so its start is the best clue.
    near = [name for name in spelling_of if name.startswith((wanted + "-", wanted + " "))]
    if not near:
        near = difflib.get_close_matches(wanted[:MAX_COMPARED_CHARACTERS], spelling_of, n=1)
    if not near:
        return ""

    name = spelling_of[near[0]]
    question = f" Did you mean {name!r}?"
    if name.replace(".", "_").isidentifier():
        return question
    return f"{question} In a formula, write `{name}`."


def unique_positions(labels: Sequence[Hashable], noun: str) -> dict[Hashable, int]:
    """Map each label to its position, refusing repeats. `noun` says what the labels name."""
    positions = dict(zip(labels, range(len(labels)), strict=True))
    if len(positions) < len(labels):
        # The dict has kept only the last position of a repeated label.
        repeated = [label for i, label in enumerate(labels) if positions[label] != i]
        raise ScreenError(
            f"More than one {noun} is named {listing(dict.fromkeys(repeated))}. Rename or drop "
            "the repeats."
        )
    return positions


def _is_list_of_names(features: UserData) -> bool:
    is_flat = getattr(features, "ndim", 1) == 1
    return is_flat and all(pd.api.types.is_hashable(name) for name in features)


def _has_digest(column: pd.Series, digest: int) -> bool:
    return any(_digest(column, missing) == digest for missing in MISSING_AS_TEXT)


def _digest(column: pd.Series, missing: str | None = MISSING_AS_TEXT[0]) -> int:
    """Hash a column's values and their order, whatever its index and its exact dtype."""
    if is_numeric(column.dtype):
        values = column.astype(float)
    else:
        text = column.astype(str).to_numpy(object, copy=True)
        text[column.isna().to_numpy()] = missing
        values = pd.Series(text, dtype=object)
    row_hashes = pd.util.hash_pandas_object(values.reset_index(drop=True))
    return int(row_hashes.to_numpy().sum())


# Slicing a wide frame through pandas' public methods can take longer than screening it. The two
# functions below use its private parts instead. Each returns None if the frame does not suit it, or
# if this version of pandas lacks those parts, and the public way is then taken.


def _stored_apart(frame: pd.DataFrame, columns: Ints) -> Floats | None:
    """Gather columns that each lie in an array of their own, as `read_csv` leaves them."""
    manager = getattr(frame, "_mgr", None)
    n_arrays = getattr(manager, "nblocks", 0)
    is_fragmented = n_arrays * MIN_COLUMNS_PER_ARRAY > frame.shape[1]
    if not (is_fragmented and hasattr(frame, "_get_column_array")):
        return None
    arrays = [frame._get_column_array(column) for column in columns.tolist()]
    if any(type(array) is not np.ndarray for array in arrays):
        return None
    return np.array(arrays, float).reshape(len(columns), len(frame))


def _stored_together(frame: pd.DataFrame, columns: Ints) -> Floats | None:
    """Give a read-only view of float columns that lie in one array. pandas 2 would copy them."""
    manager = getattr(frame, "_mgr", None)
    if len(columns) == 0 or manager is None or not hasattr(manager, "blknos"):
        return None
    array_numbers = manager.blknos[columns]
    if (array_numbers != array_numbers[0]).any():
        return None
    array = manager.blocks[array_numbers[0]].values
    if type(array) is not np.ndarray or array.dtype != np.float64:
        return None
    places_in_array = manager.blklocs[columns]
    view = array[as_index(places_in_array)]
    view.flags.writeable = False
    return view
