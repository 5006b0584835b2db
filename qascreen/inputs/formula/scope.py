"""What a name in a formula means when it is not a column."""

import builtins
import copy
import math
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from qascreen.errors import users_frame

MISSING = object()
LARGEST_KEPT = 100_000  # cells of a variable that a result may copy, to reuse on new data

_NUMPY_FUNCTIONS = "log log2 log10 log1p exp expm1 sqrt sin cos tan tanh floor ceil sign".split()  # noqa: SIM905
_PROVIDED = {name: getattr(np, name) for name in _NUMPY_FUNCTIONS} | {
    "np": np,
    "pd": pd,
    "ifelse": np.where,
    "NA": np.nan,
    "TRUE": True,
    "FALSE": False,
}


def callers_scope() -> Mapping[str, Any]:
    """Return the variables that the user's call can see."""
    frame = users_frame()[0]
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def look_up(name: str, called: bool, scope: Mapping[str, Any]) -> Any:
    """Find a name in the caller's scope, or among the functions that formulas always have."""
    import patsy.builtins

    if called and name in ("I", "C", "factor"):
        return patsy.builtins.I if name == "I" else patsy.builtins.C
    value = scope.get(name, MISSING)
    # As in R, a call passes over a variable that is no function. math.log takes no columns.
    unfit = (called and not callable(value)) or (
        name in _NUMPY_FUNCTIONS and value is getattr(math, name)
    )
    if value is not MISSING and not unfit:
        return value
    if name in patsy.builtins.__all__:
        return getattr(patsy.builtins, name)
    return _PROVIDED.get(name, getattr(builtins, name, MISSING))


def kept_copy(value: Any) -> Any:
    """Detach a variable from the caller's later edits. One too large to keep is `MISSING`."""
    if isinstance(value, np.ndarray | pd.Series | pd.DataFrame):
        return value.copy() if value.size <= LARGEST_KEPT else MISSING
    return copy.copy(value) if isinstance(value, list | dict | set) else value
