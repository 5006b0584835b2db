"""Decide what a column holds (numbers, levels, or nothing to screen) and turn it into floats."""

import datetime
import re
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qascreen.core.arrays import SAS_ZERO, Floats
from qascreen.errors import ScreenError, counted, listing, quoted

MAX_LEVELS = 50
UNSEEN = -1.0  # the code of a level that training did not have

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.IGNORECASE | re.ASCII)
_COMMA_NUMBER = re.compile(r"[+-]?\d[\d.]*,[\d,.]*\d(e[+-]?\d+)?", re.IGNORECASE)
_DATE = re.compile(r"\d{4}[-/]\d\d?[-/]\d\d?([ T].*)?|\d\d?[-/.]\d\d?[-/.]\d{4}")
_COMMAS = "Read the file again with read_csv(..., decimal=',') or, if it is so, thousands=','."
_DAY = pd.Timedelta(days=1)


class StrayText(ScreenError):
    """A column of numbers has some text in it."""


class Column(NamedTuple):
    """A feature's values. With `levels` they are positions in it; NaN marks a gap."""

    values: Floats
    levels: pd.Index | None = None
    unusable: str | None = None


def is_numeric(dtype: Any) -> bool:
    """Tell whether a dtype, numpy's or an extension's, holds real numbers or booleans."""
    return dtype.kind in "biuf"


def is_categorical(dtype: Any) -> bool:
    """Tell whether a dtype declares its values to be levels."""
    arrow_type = getattr(dtype, "pyarrow_dtype", None)
    return isinstance(dtype, pd.CategoricalDtype) or hasattr(arrow_type, "index_type")


def distinct_values(series: pd.Series) -> tuple[Any, list[Any]]:
    """Number the distinct values, -1 for a gap. Blank text and "nan" are gaps."""
    codes, distinct = pd.factorize(series.astype(object))
    if any(as_written(value) is not value for value in distinct):
        merged, distinct = pd.factorize(_index([*map(as_written, distinct)]))
        codes = np.append(merged, -1)[codes]
    real = np.array([not _is_gap(value) for value in distinct], bool)
    renumbered = np.append(np.where(real, np.cumsum(real) - 1, -1), -1)
    return renumbered[codes], list(distinct[real])


def numbers_in(series: pd.Series) -> Floats | None:
    """Read a column as numbers, however they are held, or return None if some are not."""
    if is_numeric(series.dtype):
        numbers = series.to_numpy(dtype=float, na_value=np.nan)
        return np.where(numbers == SAS_ZERO, 0.0, numbers)
    if isinstance(series.dtype, np.dtype) and series.dtype.kind == "m":
        return (series / _DAY).to_numpy(dtype=float)
    try:
        codes, distinct = distinct_values(series)
    except TypeError:  # lists and the like
        return None
    read = [as_number(value) for value in distinct]
    return None if None in read else np.array([*read, np.nan], float)[codes]


def require_numbers(series: pd.Series, what: str) -> Floats:
    """Read a column that must hold numbers."""
    numbers = numbers_in(series)
    if numbers is not None:
        return numbers
    values = map(as_written, series.dropna().tolist())
    stray = next(v for v in values if as_number(v) is None and not _is_gap(v))
    fix = (
        "Subtract the start date to get a duration: pd.to_datetime(end) - pd.to_datetime(start)."
        if is_date(stray)
        else "Correct such values, or set them to NaN."
    )
    if isinstance(stray, str) and _COMMA_NUMBER.fullmatch(stray.strip()):
        fix = _COMMAS
    fix = _limit_hint(stray) or fix
    raise ScreenError(f"{what} must hold numbers, but it holds {quoted(stray)}. {fix}")


def read_column(series: pd.Series, name: Any, any_number_of_levels: bool = False) -> Column:
    """Read a feature from training data."""
    declared = is_categorical(series.dtype)
    if not declared and (numbers := numbers_in(series)) is not None:
        return Column(numbers)

    def unusable(reason: str) -> Column:
        return Column(np.full(len(series), np.nan), None, reason)

    try:
        codes, distinct = distinct_values(series)
    except TypeError:
        return unusable("holds lists or other containers")
    if not declared:
        _refuse_strays(codes, distinct, name)
    if distinct and all(map(is_date, distinct)):
        return unusable("dates: subtract a start date to screen them")
    if any(isinstance(value, complex) for value in distinct):
        return unusable("complex numbers")
    too_many = len(distinct) > MAX_LEVELS and not any_number_of_levels
    if too_many or len(distinct) > max(np.count_nonzero(codes >= 0) / 2, 1):
        return unusable(f"looks like an identifier: {len(distinct):,} different values")
    if isinstance(series.dtype, pd.CategoricalDtype):
        order = np.argsort(series.cat.categories.astype(object).get_indexer(_index(distinct)))
    else:
        order = np.argsort([str(value) for value in distinct], kind="stable")
    places = np.append(np.argsort(order), np.nan)
    return Column(places[codes], _index(distinct)[order])


def reread_column(series: pd.Series, name: Any, levels: pd.Index | None) -> Floats:
    """Read a feature from new data, as it was read in training."""
    if levels is None:
        return require_numbers(series, f"Column {quoted(name)}")
    codes, distinct = distinct_values(series)
    places = {as_written(level): float(place) for place, level in enumerate(levels)}
    return np.array([*(places.get(value, UNSEEN) for value in distinct), np.nan])[codes]


def _index(values: list[Any]) -> pd.Index:
    return pd.Index(values, dtype=object, tupleize_cols=False)


def _limit_hint(value: Any) -> str:
    if not (
        isinstance(value, str) and re.fullmatch(r"\s*[<>≤≥]=?\s*([\d.,]+|L+O[DQ]|ULOQ)\s*", value)
    ):
        return ""
    return (
        "A value beyond an assay's limit is low or high, and not missing, so NaN would bias the "
        "screen. Put it at the limit: column.replace(r'[<>≤≥=]', '', regex=True).astype(float), "
        "having first written the limit's number for any LOD."
    )


def _is_gap(value: Any) -> bool:
    return isinstance(value, str) and value.strip().lower() in ("", "nan")


def is_date(value: Any) -> bool:
    """Tell whether one value is a date, or reads as one."""
    if isinstance(value, str):
        return bool(_DATE.fullmatch(value.strip()))
    return isinstance(value, datetime.date | datetime.time | np.datetime64 | pd.Period)


def as_written(value: Any) -> Any:
    """Undo what pandas makes of a SAS file: bytes for text, and a tiny number for 0."""
    if isinstance(value, bytes):
        try:
            return value.decode()
        except UnicodeDecodeError:
            return value.decode("latin-1")
    return 0.0 if isinstance(value, float) and value == SAS_ZERO else value


def decoded(series: pd.Series) -> pd.Series:
    """Turn a column of bytes into one of text."""
    values = series.cat.categories if isinstance(series.dtype, pd.CategoricalDtype) else series
    is_bytes = pd.api.types.infer_dtype(values) == "bytes"
    return series.map(as_written, na_action="ignore") if is_bytes else series


def as_number(value: Any) -> float | None:
    """Read one value as a number, if it is one."""
    value = as_written(value)
    if isinstance(value, str):
        return float(value) if _NUMBER.fullmatch(value.strip()) else None
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return pd.Timedelta(value) / _DAY
    return float(value) if isinstance(value, Real | Decimal | np.bool_) else None


def _refuse_strays(codes: Any, distinct: list[Any], name: Any) -> None:
    """Stop at a column that is numbers but for some text, which must not pass for levels."""
    parsed = np.array([as_number(value) is not None for value in distinct], bool)
    with_comma = [isinstance(v, str) and bool(_COMMA_NUMBER.fullmatch(v.strip())) for v in distinct]
    numberlike = parsed | with_comma
    sizes = np.bincount(codes[codes >= 0], minlength=len(distinct))
    most_rows = sizes[numberlike].sum() > sizes.sum() / 2
    if most_rows or numberlike.sum() > max(len(distinct) / 2, 2):
        strays = [value for value, is_number in zip(distinct, parsed, strict=True) if not is_number]
        commas = f" {_COMMAS}" if any(with_comma) else ""
        if limit := next(filter(None, map(_limit_hint, strays)), ""):
            raise StrayText(
                f"Column {quoted(name)} holds numbers, and {listing(strays, most=3)}.{commas} "
                f"{limit}"
            )
        raise StrayText(
            f"Column {quoted(name)} holds numbers, but has text in "
            f"{counted(int(sizes[~parsed].sum()), 'row')}: {listing(strays, most=3)}.{commas} "
            "Correct those, or make them missing with pd.to_numeric(column, errors='coerce'). If "
            "the values are levels, say so with column.astype('category')."
        )
