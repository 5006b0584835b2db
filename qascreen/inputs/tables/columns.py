"""Decide what a column holds (numbers, levels, or nothing to screen) and turn it into floats."""

import datetime
import re
from collections.abc import Hashable, Sequence
from decimal import Decimal
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from qascreen.core.arrays import SAS_ZERO, Floats, Ints
from qascreen.core.features import IDENTIFIER, Unusable
from qascreen.errors import ScreenError, counted, listing, quoted

MAX_LEVELS = 50  # a column with more is taken for an identifier, unless it is declared a factor
UNSEEN = -1.0  # the code of a level that training did not have

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.IGNORECASE | re.ASCII)
_NUMBER_WITH_COMMA = re.compile(r"[+-]?\d[\d.]*,[\d,.]*\d(e[+-]?\d+)?", re.IGNORECASE)
_DATE = re.compile(r"\d{4}[-/]\d\d?[-/]\d\d?([ T].*)?|\d\d?[-/.]\d\d?[-/.]\d{4}")
_BEYOND_ASSAY_LIMIT = re.compile(r"\s*[<>≤≥]=?\s*([\d.,]+|L+O[DQ]|ULOQ)\s*")  # "<0.01", "<LOD"
# "12%", "$1,200", "5 mg/dL", "(3.5)" and "1 234.5". An identifier such as "12A" has no space in it.
_NUMBER_WITH_UNIT = re.compile(
    r"[<>≤≥(+-]?[$£€¥]?\s?-?\d+([\s,.']\d{3})*([.,]\d+)?(\s?[%$£€*)-]|\s[^\W\d][\w/^]*)?"
)
# Word processors and journals write a minus sign, or some dash, where a program writes a hyphen.
_DASH = re.compile("[\u2010-\u2014\u2212\ufe63\uff0d]")
_DAY = pd.Timedelta(days=1)

_COMMA_ADVICE = (
    "Read the file again with read_csv(..., decimal=',') or, if it is so, thousands=','."
)
_ASSAY_LIMIT_ADVICE = (
    "A value beyond an assay's limit is low or high, and not missing, so NaN would bias the "
    "screen. Put it at the limit: column.replace('[<>=\\u2264\\u2265]', '', regex=True)"
    ".astype(float), having first written the limit's number for any LOD."
)
_DATE_ADVICE = (
    "Subtract the start date to get a duration: pd.to_datetime(end) - pd.to_datetime(start)."
)


class StrayText(ScreenError):
    """A column of numbers has some text in it."""


class Column(NamedTuple):
    """A feature's values, as floats."""

    values: Floats  # (n,) numbers, or positions in `levels`; NaN where missing
    levels: pd.Index | None = None  # None for a numeric feature
    unusable: Unusable | None = None  # if so, its values are all NaN


# Whole columns


def is_numeric(dtype: np.dtype | pd.api.extensions.ExtensionDtype) -> bool:
    """Tell whether a dtype, numpy's or an extension's, holds real numbers or booleans."""
    return dtype.kind in "biuf"


def is_categorical(dtype: object) -> bool:
    """Tell whether a dtype declares its values to be levels, as pandas or Arrow does it."""
    if isinstance(dtype, pd.CategoricalDtype):
        return True
    arrow_type = getattr(dtype, "pyarrow_dtype", None)
    return hasattr(arrow_type, "index_type")  # only Arrow's dictionary type has one


def read_column(series: pd.Series, name: Hashable, any_number_of_levels: bool = False) -> Column:
    """Read a feature from training data, deciding whether it is numeric, a factor or unusable."""
    is_declared_factor = is_categorical(series.dtype)
    if not is_declared_factor:
        numbers = numbers_in(series)
        if numbers is not None:
            return Column(numbers)

    try:
        codes, distinct = distinct_values(series)
    except TypeError:  # the values cannot be hashed
        return _unusable_column(len(series), Unusable("holds lists or other containers"))
    if not is_declared_factor:
        _refuse_stray_text(codes, distinct, name)
    reason = _why_not_a_factor(codes, distinct, any_number_of_levels)
    if reason is not None:
        return _unusable_column(len(series), reason)

    order = _order_of_levels(series, distinct)
    place_of_code = np.append(np.argsort(order), np.nan)  # code -1 reads the appended NaN
    return Column(place_of_code[codes], levels=_object_index(distinct)[order])


def reread_column(series: pd.Series, name: Hashable, levels: pd.Index | None) -> Floats:
    """Read a feature from new data, with the levels that it had in training, if it had any."""
    if levels is None:
        return require_numbers(series, f"Column {quoted(name)}")
    codes, distinct = distinct_values(series)
    place_of_level = {as_written(level): float(place) for place, level in enumerate(levels)}
    places = [place_of_level.get(value, UNSEEN) for value in distinct]
    return np.array([*places, np.nan])[codes]  # code -1 reads the last entry


def numbers_in(series: pd.Series) -> Floats | None:
    """Read a column as numbers, however they are held, or return None if some are not numbers.

    Durations are given in days.
    """
    if is_numeric(series.dtype):
        values = series.to_numpy(dtype=float, na_value=np.nan)
        return np.where(values == SAS_ZERO, 0.0, values)
    if isinstance(series.dtype, np.dtype) and series.dtype.kind == "m":
        return (series / _DAY).to_numpy(dtype=float)

    try:
        codes, distinct = distinct_values(series)
    except TypeError:  # the values cannot be hashed, as lists cannot
        return None
    numbers = []
    for value in distinct:
        number = as_number(value)
        if number is None:
            return None
        numbers.append(number)
    return np.array([*numbers, np.nan])[codes]  # code -1 reads the last entry


def require_numbers(series: pd.Series, what: str) -> Floats:
    """Read a column that must hold numbers. `what` names the column in an error."""
    numbers = numbers_in(series)
    if numbers is not None:
        return numbers

    values = [as_written(value) for value in series.dropna().tolist()]
    stray = next(value for value in values if as_number(value) is None and not _is_blank(value))
    if _is_beyond_assay_limit(stray):
        advice = _ASSAY_LIMIT_ADVICE
    elif _is_number_with_comma(stray):
        advice = _COMMA_ADVICE
    elif is_date(stray):
        advice = _DATE_ADVICE
    else:
        advice = "Correct such values, or set them to NaN."
    raise ScreenError(f"{what} must hold numbers, but it holds {quoted(stray)}. {advice}")


def distinct_values(series: pd.Series) -> tuple[Ints, list[object]]:
    """Return a code for each row, and the distinct values that the codes point to.

    The values are in order of first appearance. A missing value has the code -1, and blank text and
    "nan" count as missing.
    """
    try:
        codes, distinct = pd.factorize(series.astype(object))
    except TypeError:  # an array cannot be hashed, even if it is one number
        codes, distinct = pd.factorize(_object_index([as_written(value) for value in series]))

    # Undoing SAS's forms may make two values one. In each table of new codes, the appended -1 is
    # what the old code -1 reads.
    if any(as_written(value) is not value for value in distinct):
        restored = [as_written(value) for value in distinct]
        merged_codes, distinct = pd.factorize(_object_index(restored))
        codes = np.append(merged_codes, -1)[codes]

    is_kept = np.array([not _is_blank(value) for value in distinct], bool)
    kept_codes = np.where(is_kept, np.cumsum(is_kept) - 1, -1)
    codes = np.append(kept_codes, -1)[codes]
    return codes, list(distinct[is_kept])


def decoded(series: pd.Series) -> pd.Series:
    """Turn a column of bytes into one of text, and leave any other column as it is."""
    values = series.cat.categories if isinstance(series.dtype, pd.CategoricalDtype) else series
    if pd.api.types.infer_dtype(values) != "bytes":
        return series
    return series.map(as_written, na_action="ignore")


def _unusable_column(n_rows: int, reason: Unusable) -> Column:
    return Column(np.full(n_rows, np.nan), unusable=reason)


def _why_not_a_factor(
    codes: Ints, distinct: Sequence[object], any_number_of_levels: bool
) -> Unusable | None:
    """Give the reason why some distinct values cannot serve as levels, or None if they can."""
    if distinct and all(is_date(value) for value in distinct):
        return Unusable("dates", "subtract a start date to screen them")
    if any(isinstance(value, complex) for value in distinct):
        return Unusable("complex numbers")
    n_present = int(np.count_nonzero(codes >= 0))
    has_too_many_levels = len(distinct) > MAX_LEVELS and not any_number_of_levels
    has_under_two_rows_a_level = len(distinct) > max(n_present / 2, 1)
    if not (has_too_many_levels or has_under_two_rows_a_level):
        return None
    if _are_numbers_with_units(distinct):
        return Unusable("numbers with units or signs", "remove those to screen them")
    return Unusable(IDENTIFIER, f"{len(distinct):,} different values")


def _are_numbers_with_units(distinct: Sequence[object]) -> bool:
    """Tell whether most values are text such as "12%", which is a number only to a reader."""
    n_with_unit = 0
    for value in distinct:
        if not isinstance(value, str) or as_number(value) is not None:
            continue
        if _NUMBER_WITH_UNIT.fullmatch(_plain_text(value)):
            n_with_unit += 1
    return n_with_unit > len(distinct) / 2


def _order_of_levels(series: pd.Series, distinct: Sequence[object]) -> Ints:
    """Sort the distinct values as the column's categories are, or else alphabetically."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        categories = series.cat.categories.astype(object)
        return np.argsort(categories.get_indexer(_object_index(distinct)))
    return np.argsort([str(value) for value in distinct], kind="stable")


def _refuse_stray_text(codes: Ints, distinct: Sequence[object], name: Hashable) -> None:
    """Stop at a column that is numbers but for some text, which must not pass for a factor."""
    is_number = np.array([as_number(value) is not None for value in distinct], bool)
    has_comma = np.array([_is_number_with_comma(value) for value in distinct], bool)
    looks_numeric = is_number | has_comma
    row_counts = np.bincount(codes[codes >= 0], minlength=len(distinct))

    most_rows_are_numeric = row_counts[looks_numeric].sum() > row_counts.sum() / 2
    # One or two numbers among a few labels may well be labels themselves.
    most_values_are_numeric = looks_numeric.sum() > max(len(distinct) / 2, 2)
    if not (most_rows_are_numeric or most_values_are_numeric):
        return

    strays = [distinct[i] for i in np.flatnonzero(~is_number).tolist()]
    comma_advice = f" {_COMMA_ADVICE}" if has_comma.any() else ""
    if any(_is_beyond_assay_limit(value) for value in strays):
        raise StrayText(
            f"Column {quoted(name)} holds numbers, and {listing(strays, most=3)}.{comma_advice} "
            f"{_ASSAY_LIMIT_ADVICE}"
        )
    n_stray_rows = int(row_counts[~is_number].sum())
    raise StrayText(
        f"Column {quoted(name)} holds numbers, but has text in "
        f"{counted(n_stray_rows, 'row')}: {listing(strays, most=3)}.{comma_advice} "
        "Correct those, or make them missing with pd.to_numeric(column, errors='coerce'). If "
        "the values are levels, say so with column.astype('category')."
    )


def _object_index(values: Sequence[object]) -> pd.Index:
    """Make an index that leaves every value as it is, even a tuple."""
    return pd.Index(values, dtype=object, tupleize_cols=False)


# Single values


def as_written(value: object) -> object:
    """Undo what pandas makes of a SAS file: bytes for text, and a tiny number for 0.

    An array of no dimension, as scipy often returns, gives the one value that it holds.
    """
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = np.nan if np.ma.is_masked(value) else value[()]
    if isinstance(value, bytes):
        try:
            return value.decode()
        except UnicodeDecodeError:
            return value.decode("latin-1")
    if isinstance(value, float) and value == SAS_ZERO:
        return 0.0
    return value


def as_number(value: object) -> float | None:
    """Read one value as a number, or return None if it is not one. A duration is given in days."""
    value = as_written(value)
    if isinstance(value, str):
        text = _plain_text(value)
        return float(text) if _NUMBER.fullmatch(text) else None
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return pd.Timedelta(value) / _DAY
    if isinstance(value, Real | Decimal | np.bool_):
        return float(value)
    return None


def is_date(value: object) -> bool:
    """Tell whether one value is a date, or is text that reads as one."""
    if isinstance(value, str):
        return _DATE.fullmatch(value.strip()) is not None
    return isinstance(value, datetime.date | datetime.time | np.datetime64 | pd.Period)


def _plain_text(text: str) -> str:
    """Strip the spaces around text that may be a number, and write any minus as a hyphen."""
    text = text.strip()
    return text if text.isascii() else _DASH.sub("-", text)


def _is_blank(value: object) -> bool:
    """Tell whether a value is text that stands for a missing value."""
    return isinstance(value, str) and value.strip().lower() in ("", "nan")


def _is_number_with_comma(value: object) -> bool:
    return isinstance(value, str) and _NUMBER_WITH_COMMA.fullmatch(_plain_text(value)) is not None


def _is_beyond_assay_limit(value: object) -> bool:
    return isinstance(value, str) and _BEYOND_ASSAY_LIMIT.fullmatch(value) is not None
