"""Store pandas' objects as plain arrays, which open under any pandas, with or without pyarrow."""

from typing import Any

import numpy as np
import pandas as pd


def reduced(part: Any) -> tuple[Any, ...] | None:
    """Say how to rebuild an object of pandas; None for any other."""
    if not type(part).__module__.startswith("pandas"):
        return None
    if isinstance(part, pd.DataFrame):
        columns = [_values(part.iloc[:, at]) for at in range(part.shape[1])]
        return restored_frame, (columns, part.columns, part.index, part.attrs)
    if isinstance(part, pd.Series):
        return restored_series, (_values(part), part.index, part.name, part.attrs)
    if isinstance(part, pd.MultiIndex):
        levels = [part.get_level_values(at) for at in range(part.nlevels)]
        return restored_index, (levels, [*part.names])
    if isinstance(part, pd.RangeIndex):
        return restored_index, (range(part.start, part.stop, part.step), part.name)
    if isinstance(part, pd.Index):
        return restored_index, (_values(part), part.name)
    if isinstance(part, pd.api.extensions.ExtensionArray):
        return restored_array, _described(part)
    return _reduced_scalar(part)


def _values(column: pd.Series | pd.Index) -> Any:
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def _described(array: Any) -> tuple[Any, ...]:
    if hasattr(getattr(array.dtype, "pyarrow_dtype", None), "index_type"):
        array = pd.Categorical(array.to_numpy(object, na_value=None))
    if isinstance(array, pd.Categorical):
        return array.codes, "category", array.categories, array.ordered
    values = np.array(array.astype(object), object)
    values[np.asarray(array.isna())] = None
    if isinstance(array.dtype, pd.StringDtype):
        return values, "string" if array.dtype.na_value is pd.NA else "str"
    return values, str(array.dtype)


def _reduced_scalar(part: Any) -> tuple[Any, ...] | None:
    if part is pd.NA or part is pd.NaT:
        return restored_scalar, ("NA" if part is pd.NA else "NaT",)
    if isinstance(part, pd.Interval):
        return restored_scalar, ("Interval", part.left, part.right, part.closed)
    if isinstance(part, pd.Timedelta):
        return restored_scalar, ("Timedelta", part.to_timedelta64())
    if isinstance(part, pd.Timestamp):
        return restored_scalar, ("Timestamp", part.to_datetime64(), part.tzinfo)
    return None


def restored_scalar(kind: str, *parts: Any) -> Any:
    """Rebuild one value."""
    if kind == "Timestamp":
        return pd.Timestamp(parts[0], tz="UTC").tz_convert(parts[1])
    return getattr(pd, kind)(*parts) if parts else getattr(pd, kind)


def restored_array(values: Any, dtype: str, *categories: Any) -> Any:
    """Rebuild an array, in the nearest type that this installation has."""
    if dtype == "category":
        return pd.Categorical.from_codes(values, *categories)
    if dtype == "str":
        text = pd.Series([""]).dtype  # which is object in pandas 2
        return _values(pd.Series(np.where(pd.isna(values), np.nan, values), dtype=text))
    try:
        return pd.array(values, dtype)
    except (ImportError, NameError, NotImplementedError, TypeError):  # it needs pyarrow
        return pd.array(values.tolist())


def restored_index(values: Any, name: Any) -> pd.Index:
    """Rebuild an index."""
    if isinstance(values, list):
        return pd.MultiIndex.from_arrays(values, names=name)
    return pd.Index(values, getattr(values, "dtype", None), name=name, tupleize_cols=False)


def restored_series(values: Any, index: pd.Index, name: Any, attrs: Any) -> pd.Series:
    """Rebuild a Series."""
    series = pd.Series(values, index, values.dtype, name, copy=True)
    series.attrs = attrs
    return series


def restored_frame(columns: list[Any], labels: pd.Index, index: pd.Index, attrs: Any) -> Any:
    """Rebuild a frame."""
    parts = {at: pd.Series(values, dtype=values.dtype) for at, values in enumerate(columns)}
    frame = pd.DataFrame(parts, range(len(index))).set_axis(labels, axis=1).set_axis(index)
    frame.attrs = attrs
    return frame
