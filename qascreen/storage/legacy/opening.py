"""Give pickle a stand-in for each former class, and convert an object once its state has loaded."""

import pickle
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from qascreen.inputs.outcome.surv import Surv
from qascreen.storage import pandas_values, schema
from qascreen.storage.legacy import formulas, models, pools, screens
from qascreen.storage.legacy.records import Former, rebuilt, stand_in
from qascreen.storage.schema import Fields

LAST_FORMAT = 5

Converter = Callable[[Fields], object]  # it is given fields that have themselves been converted

# The objects that users hold, but for the selector, whose attributes are as they always were.
OBJECTS: dict[str, Converter] = {
    "Atlas": screens.atlas,
    "CohortSummary": pools.cohort_summary,
    "CrqResult": models.quantile_regression,
    "Pooled": pools.pool,
    "RefinedModel": models.refined_model,
    "Replication": partial(rebuilt, "replication"),
    "ScreenResult": partial(rebuilt, "result"),
    "Signals": screens.signals,
    "Signature": models.signature,
    "Study": formulas.study,
    "Summary": partial(rebuilt, "summary"),
}

# Their parts. One that is not listed, such as a fitter, stays a stand-in for its owner to read.
PARTS: dict[str, Converter] = {
    "AdditiveBasis": models.additive_basis,
    "Block": partial(rebuilt, "block"),
    "Calibration": partial(rebuilt, "calibration"),
    "Catalogue": screens.catalogue,
    "Census": partial(rebuilt, "inventory"),
    "Coding": partial(rebuilt, "coding"),
    "ColumnName": partial(rebuilt, "column name"),
    "ColumnStore": partial(rebuilt, "store"),
    "Discoveries": screens.q_values,
    "Expression": formulas.expression,
    "Extents": partial(rebuilt, "extents"),
    "FrameReader": formulas.frame_reader,
    "Index": partial(rebuilt, "signature index"),
    "Interaction": partial(rebuilt, "interaction"),
    "LevelBasis": partial(rebuilt, "level basis"),
    "LinearBasis": partial(rebuilt, "linear basis"),
    "MatrixReader": formulas.matrix_reader,
    "Member": partial(rebuilt, "member"),
    "Memory": formulas.memory,
    "ModelMatrix": formulas.model_matrix,
    "OutcomeTerms": partial(rebuilt, "outcome terms"),
    "Question": dict,
    "Ratio": partial(rebuilt, "ratio"),
    "Recipe": partial(rebuilt, "recipe"),
    "Replicated": partial(rebuilt, "replicated"),
    "Response": screens.response,
    "Sample": partial(rebuilt, "sample"),
    "Scale": partial(rebuilt, "scale"),
    "ScoreStatistics": partial(rebuilt, "score statistics"),
    "Screening": screens.screening,
    "SplineBasis": partial(rebuilt, "spline basis"),
    "Term": partial(rebuilt, "signature term"),
    "Training": partial(rebuilt, "training"),
    "Unit": pools.unit,
    "Variable": partial(rebuilt, "variable"),
    # These mean nothing apart from their screen, whose converter takes their fields.
    "Options": dict,
    "Scores": dict,
    "Tests": dict,
}


def find(name: str) -> Callable[..., object]:
    """Return what a pickle is given for the name of a class or a function."""
    if name in _STILL_CALLED:
        return _STILL_CALLED[name]
    if name in OBJECTS:
        return _shell_class(name)
    return stand_in(name)


def blank(name: str) -> object:
    """Make the object that a pickle's state goes into."""
    if name == "QuantileScreener":
        return object.__new__(schema.record_named("selector").kind)
    return _shell_class(name)()


def blank_of_subclass(kind: type) -> object:
    """Do the same for a user's subclass of one of the package's classes."""
    base_name = schema.nearest_record(kind).kind.__name__
    if base_name not in OBJECTS:
        return object.__new__(kind)
    return _shell_class(base_name, kind)()


class _Shell:
    """Takes a stored state, and then becomes the object that it describes.

    Pickle hands an object out before it loads the state, so the object must change in place.
    """

    subclass: type | None = None

    def __setstate__(self, state: Fields) -> None:
        convert = OBJECTS[type(self).__name__]
        thing = convert(_Conversion().of(state))
        vars(self).update(vars(thing))
        self.__class__ = self.subclass or type(thing)


@cache
def _shell_class(name: str, subclass: type | None = None) -> type:
    return type(name, (_Shell,), {"subclass": subclass})


class _Conversion:
    """Converts the stand-ins within a value, from the inside out, and each of them once."""

    def __init__(self) -> None:
        # Each stand-in is held beside its conversion, or a later one could be given the same id.
        self._seen: dict[int, tuple[Former, object]] = {}

    def of(self, value: Any) -> Any:
        """Return the value with every stand-in converted."""
        kind = type(value)
        if kind is dict:
            return {key: self.of(part) for key, part in value.items()}
        if kind is list or kind is tuple:
            return kind(self.of(part) for part in value)
        if not isinstance(value, Former) or kind.__name__ not in PARTS:
            return value
        if id(value) not in self._seen:
            fields = self.of(_unpacked_fields(value))
            self._seen[id(value)] = (value, PARTS[kind.__name__](fields))
        _, converted = self._seen[id(value)]
        return converted


def _unpacked_fields(former: Former) -> Fields:
    """Give a stand-in's fields. Up to format 2, a reader pickled its terms apart."""
    fields = former.fields()
    if type(former).__name__ == "FrameReader" and "terms" in fields:
        fields["computed"], fields["outcome"] = pickle.loads(fields.pop("terms"))
    return fields


class SurvOfFormat1(Surv):
    """Takes the state of a `Surv` that was a plain object, and then becomes the array."""

    def __setstate__(self, state: Fields) -> None:  # type: ignore[override]
        surv = Surv(state["time"], state["event"])
        array_state: Any = np.asarray(surv).__reduce__()[-1]
        np.ndarray.__setstate__(self, array_state)
        vars(self).update(vars(surv))
        self.__class__ = Surv  # type: ignore[assignment]


def _unpacked_matrix(packed: bytes) -> Former:
    """Open a model matrix of format 2, which was a pickle of its own."""
    matrix = stand_in("ModelMatrix")()
    matrix.variables, matrix.products, matrix.keep = pickle.loads(packed)
    return matrix


def _restored_array(values: np.ndarray, dtype: str, *categories: object) -> object:
    if dtype == "category":
        return pd.Categorical.from_codes(values, *categories)
    return pandas_values.column(values, dtype)


def _restored_scalar(kind: str, *parts: Any) -> object:
    if kind == "Timestamp":
        return pandas_values.date(*parts)
    return getattr(pd, kind)(*parts) if parts else getattr(pd, kind)


# What a pickle calls as it loads. Format 5 stored pandas' objects as calls to the last five.
_STILL_CALLED: dict[str, Callable[..., object]] = {
    "Surv": Surv,
    "_unpack": _unpacked_matrix,
    "restored_array": _restored_array,
    "restored_frame": pandas_values.frame,
    "restored_index": pandas_values.index,
    "restored_scalar": _restored_scalar,
    "restored_series": pandas_values.series,
}
