"""What a name in a formula means when it is not a column."""

import builtins
import copy
import math
from collections import ChainMap
from collections.abc import Mapping

import numpy as np
import pandas as pd

from qascreen.errors import users_frame
from qascreen.inputs.formula.missing import UserValue

Scope = Mapping[str, UserValue]  # the variables that the user's call can see

UNDEFINED = object()  # what a name that means nothing looks up, since None is a value
MAX_KEPT_CELLS = 100_000  # a result keeps no larger variable, which is likely the data itself

# The names that every formula has, as in R, unless the caller has defined them otherwise.
_NUMPY_FUNCTIONS = {
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "exp": np.exp,
    "expm1": np.expm1,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "tanh": np.tanh,
    "floor": np.floor,
    "ceil": np.ceil,
    "sign": np.sign,
}
_PROVIDED = {
    **_NUMPY_FUNCTIONS,
    "np": np,
    "pd": pd,
    "ifelse": np.where,
    "NA": np.nan,
    "TRUE": True,
    "FALSE": False,
}


def callers_scope() -> Scope:
    """Return the variables that the user's call can see."""
    frame, _ = users_frame()
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def look_up(name: str, scope: Scope, *, is_called: bool) -> UserValue:
    """Find what a name means, or return `UNDEFINED`.

    The caller's scope comes first, then patsy's functions, those provided here, and Python's own.
    Only ``I()``, ``C()`` and ``factor()`` cannot be redefined.
    """
    import patsy.builtins  # not at the top, since a formula of plain columns never needs patsy

    if is_called and name == "I":
        return patsy.builtins.I
    if is_called and name in ("C", "factor"):
        return patsy.builtins.C
    value = scope.get(name, UNDEFINED)
    if value is not UNDEFINED and _can_serve(name, value, is_called):
        return value
    if name in patsy.builtins.__all__:
        return getattr(patsy.builtins, name)
    if name in _PROVIDED:
        return _PROVIDED[name]
    return getattr(builtins, name, UNDEFINED)


def _can_serve(name: str, value: UserValue, is_called: bool) -> bool:
    """Tell whether the caller's variable can be what the formula means by its name."""
    if is_called and not callable(value):
        return False  # as in R, a call passes over a variable that is no function
    # After ``from math import log``, the caller's log takes no columns.
    is_from_math = name in _NUMPY_FUNCTIONS and value is getattr(math, name, UNDEFINED)
    return not is_from_math


def detached(variables: Scope) -> dict[str, UserValue]:
    """Copy the variables that the caller could edit later, and drop any that is too large."""
    kept = {}
    for name, value in variables.items():
        if isinstance(value, np.ndarray | pd.Series | pd.DataFrame):
            if value.size <= MAX_KEPT_CELLS:
                kept[name] = value.copy()
        elif isinstance(value, list | dict | set):
            kept[name] = copy.copy(value)
        else:
            kept[name] = value
    return kept
