"""Describe pandas' objects by plain arrays, which open under any pandas, with or without pyarrow.

A time zone is stored by its name. pandas 2 holds zones as pytz's, and pandas 3 comes without pytz.
"""

from collections.abc import Callable, Hashable
from datetime import timedelta, timezone, tzinfo
from typing import Any, TypeAlias
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from qascreen.storage.schema import Fields

Description = tuple[str, Fields]  # the name of a record, and its fields
Values: TypeAlias = np.ndarray | ExtensionArray
Zone = str | float | tzinfo | None  # a name, or the seconds east of UTC, or else the zone itself

# Describing


def describe(value: object) -> Description | None:
    """Describe an object of pandas. Return None for any other."""
    if not type(value).__module__.startswith("pandas"):
        return None
    if isinstance(value, pd.DataFrame):
        columns = [_values(column) for _, column in value.items()]
        fields = {"columns": columns, "labels": value.columns, "index": value.index}
        return "frame", fields | {"attrs": value.attrs}
    if isinstance(value, pd.Series):
        fields = {"values": _values(value), "index": value.index, "name": value.name}
        return "series", fields | {"attrs": value.attrs}
    if isinstance(value, pd.Index):
        return _describe_index(value)
    if isinstance(value, ExtensionArray):
        return _describe_array(value)
    if isinstance(value, pd.CategoricalDtype):
        return "factor type", {"categories": value.categories, "ordered": value.ordered}
    return _describe_scalar(value)


def _values(column: pd.Series | pd.Index) -> Values:
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def _describe_index(labels: pd.Index) -> Description:
    if isinstance(labels, pd.MultiIndex):
        levels = [labels.get_level_values(level) for level in range(labels.nlevels)]
        return "index", {"values": levels, "name": list(labels.names)}
    if isinstance(labels, pd.RangeIndex):
        bounds = {"start": labels.start, "stop": labels.stop, "step": labels.step}
        return "range index", bounds | {"name": labels.name}
    return "index", {"values": _values(labels), "name": labels.name}


def _describe_array(values: Any) -> Description:
    dtype = values.dtype
    if type(values) is pd.arrays.NumpyExtensionArray or isinstance(dtype, np.dtype):
        return "numpy column", {"values": np.asarray(values)}
    if isinstance(dtype, pd.DatetimeTZDtype):
        in_utc = np.asarray(values.tz_convert(None))
        return "zoned dates", {"in_utc": in_utc, "zone": _zone(dtype.tz)}

    is_arrow_dictionary = hasattr(getattr(dtype, "pyarrow_dtype", None), "index_type")
    if is_arrow_dictionary:
        values = pd.Categorical(values.to_numpy(object, na_value=None))
    if isinstance(values, pd.Categorical):
        return "factor", {"codes": values.codes, "dtype": values.dtype}

    objects = np.array(values.astype(object), object)
    objects[np.asarray(values.isna())] = None
    if isinstance(dtype, pd.StringDtype):
        # Their names alone are given, which leaves out whether pyarrow held the text.
        name = "string" if dtype.na_value is pd.NA else "str"
        return "column", {"values": objects, "dtype": name}
    return "column", {"values": objects, "dtype": str(dtype)}


def _describe_scalar(value: object) -> Description | None:
    if value is pd.NA:
        return "missing", {}
    if value is pd.NaT:
        return "missing date", {}
    if isinstance(value, pd.Interval):
        return "interval", {"left": value.left, "right": value.right, "closed": value.closed}
    if isinstance(value, pd.Timedelta):
        return "duration", {"value": value.to_timedelta64()}
    if isinstance(value, pd.Timestamp):
        return "date", {"in_utc": value.to_datetime64(), "zone": _zone(value.tzinfo)}
    if isinstance(value, pd.Period):
        return "period", {"ordinal": value.ordinal, "freq": value.freqstr}
    return None


def _zone(zone: tzinfo | None) -> Zone:
    if zone is None:
        return None
    name = zone.key if isinstance(zone, ZoneInfo) else getattr(zone, "zone", None)
    if name is not None:
        return name
    fixed_offset = zone.utcoffset(None)
    return zone if fixed_offset is None else fixed_offset.total_seconds()


# Rebuilding


def frame(columns: list[Values], labels: pd.Index, index: pd.Index, attrs: Fields) -> pd.DataFrame:
    """Rebuild a frame. Its labels are set afterwards, since they may repeat."""
    by_position = {}
    for position, values in enumerate(columns):
        by_position[position] = pd.Series(values, dtype=values.dtype)
    rebuilt = pd.DataFrame(by_position, range(len(index)))
    rebuilt = rebuilt.set_axis(labels, axis=1).set_axis(index)
    rebuilt.attrs = attrs
    return rebuilt


def series(values: Values, index: pd.Index, name: Hashable, attrs: Fields) -> pd.Series:
    """Rebuild a Series."""
    rebuilt = pd.Series(values, index, values.dtype, name, copy=True)
    rebuilt.attrs = attrs
    return rebuilt


def index(values: Values | range | list[pd.Index], name: Any) -> pd.Index:
    """Rebuild an index. One of several levels has a list of them, and a list of their names."""
    if isinstance(values, list):
        return pd.MultiIndex.from_arrays(values, names=name)
    return pd.Index(values, getattr(values, "dtype", None), name=name, tupleize_cols=False)


def column(values: np.ndarray, dtype: str) -> Values:
    """Rebuild an array from its objects, in the nearest type that this installation has."""
    if dtype == "str":
        text_dtype = pd.Series([""]).dtype  # which is object in pandas 2
        with_nan = np.where(pd.isna(values), np.nan, values)
        return _values(pd.Series(with_nan, dtype=text_dtype))
    try:
        return pd.array(values, dtype)
    except (ImportError, NameError, NotImplementedError, TypeError):  # the type needs pyarrow
        return pd.array(values.tolist())


def date(in_utc: np.datetime64, zone: Zone) -> pd.Timestamp:
    """Rebuild a date."""
    return pd.Timestamp(in_utc, tz="UTC").tz_convert(_rebuilt_zone(zone))


def _zoned_dates(in_utc: np.ndarray, zone: Zone) -> ExtensionArray:
    return pd.DatetimeIndex(in_utc, tz="UTC").tz_convert(_rebuilt_zone(zone)).array


def _rebuilt_zone(zone: Zone) -> str | tzinfo | None:
    return timezone(timedelta(seconds=zone)) if isinstance(zone, float) else zone


def _numpy_column(values: np.ndarray) -> ExtensionArray:
    return pd.Series(values, dtype=values.dtype).array


# What makes each record, from its fields.
BUILDERS: dict[str, Callable[..., object]] = {
    "frame": frame,
    "series": series,
    "index": index,
    "range index": pd.RangeIndex,
    "column": column,
    "numpy column": _numpy_column,
    "zoned dates": _zoned_dates,
    "factor": pd.Categorical.from_codes,
    "factor type": pd.CategoricalDtype,
    "missing": lambda: pd.NA,
    "missing date": lambda: pd.NaT,
    "interval": pd.Interval,
    "duration": pd.Timedelta,
    "date": date,
    "period": pd.Period,
}
