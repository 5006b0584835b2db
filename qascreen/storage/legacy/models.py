"""Convert the models: signatures, refined models and quantile regressions."""

import numpy as np

from qascreen.inputs.readers import FrameReader
from qascreen.storage.legacy import wording
from qascreen.storage.legacy.records import rebuilt
from qascreen.storage.schema import Fields, build

# Where the bootstrap did not vary, format 1 stored an error of round-off in place of 0. It was
# under this share of the response's range.
ROUND_OFF = 1e-14


def signature(fields: Fields) -> object:
    """Convert a `Signature`. Format 2 kept nothing of the training values."""
    renamed = {
        "effects": "part_deviations",
        "unseen": "out_of_fold_index",
        "figures": "cross_validated",
    }
    return rebuilt("signature", {"_training": None} | fields, renamed)


def refined_model(fields: Fields) -> object:
    """Convert a `RefinedModel`."""
    rule = wording.penalty_rule(fields["_rule"])
    return rebuilt("refined model", fields | {"_rule": rule}, {"x": "training_values"})


def additive_basis(fields: Fields) -> object:
    """Convert an `AdditiveBasis`."""
    return rebuilt("additive basis", fields, {"has_gaps": "has_missing_values"})


def quantile_regression(fields: Fields) -> object:
    """Convert a `CrqResult`."""
    converted = {"_call": wording.call(fields["_description"]), "_set_scoring": None}
    if "_reader" in fields:  # format 1
        errors = fields["_errors"]
        is_round_off = errors < ROUND_OFF * np.ptp(fields["_response"].time)
        converted["_errors"] = np.where(is_round_off, 0.0, errors)
        converted["_matrix"] = _matrix_of_features(fields["_reader"])
    return rebuilt("quantile regression", fields | converted, {"draws": "n_bootstrap"})


def _matrix_of_features(reader: FrameReader) -> object:
    """Give each feature a column, or contrasts with its first level, as format 1's design did."""
    variables = []
    products = []
    n_columns = 1  # the intercept
    for position, name in enumerate(reader.catalogue.names):
        term = reader.computed_terms.get(position, build("column name", label=name))
        levels = reader.catalogue.levels.get(position)
        variables.append(build("variable", term=term, levels=levels, is_boolean=False))
        contrasts = None if levels is None else np.eye(len(levels))[:, 1:]
        products.append([(position, contrasts)])
        n_columns += 1 if contrasts is None else contrasts.shape[1]
    kept_columns = list(range(n_columns))
    return build("model matrix", variables=variables, products=products, kept_columns=kept_columns)
