"""Convert what reads new data: readers, the terms of a formula, and studies."""

import ast

from qascreen.core.stored import Unopened
from qascreen.inputs.formula.steps import parse, steps
from qascreen.storage import user_values
from qascreen.storage.legacy.bytecode import holds_foreign_code
from qascreen.storage.legacy.records import rebuilt
from qascreen.storage.schema import Fields, build


def matrix_reader(fields: Fields) -> object:
    """Convert a `MatrixReader`."""
    return rebuilt("matrix reader", fields, {"training": "training_response"})


def frame_reader(fields: Fields) -> object:
    """Convert a `FrameReader`."""
    converted = {
        "computed_terms": fields["computed"],
        "outcome_terms": _outcome_terms(fields["outcome"]),
        "training_response": fields["training"],
        "set_scoring": _set_scoring(fields.get("set_scale", "")),
    }
    return rebuilt("frame reader", fields | converted)


def _outcome_terms(outcome: object) -> object:
    """The earliest formats kept just the terms of the time and the status, or None for neither."""
    if outcome is None:
        return build("outcome terms", terms={})
    if type(outcome) is not tuple:
        return outcome
    time, event = outcome
    terms = {"time": [time]}
    if event is not None:
        terms["event"] = [event]
    return build("outcome terms", terms=terms)


def study(fields: Fields) -> object:
    """Convert a `Study`."""
    set_scoring = _set_scoring(fields.get("_set_scale", ""))
    renamed = {"x": "features", "names": "feature_names"}
    return rebuilt("study", fields | {"set_scoring": set_scoring}, renamed)


def _set_scoring(digest: str) -> object:
    """Of how gene sets were scored, only a digest was kept. It was empty for other features."""
    if not digest:
        return None
    return build(
        "set scoring", sets={}, background=None, among_own_rows=False, leading_digest=digest
    )


def model_matrix(fields: Fields) -> object:
    """Convert a `ModelMatrix`."""
    return rebuilt("model matrix", fields, {"keep": "kept_columns"})


# Expressions

_RENAMED_IN_EXPRESSION = {
    "mentions_text": "has_string",
    "bound": "column_steps",
    "leftovers": "row_variables",
    "as_text": "keeps_text",
    "reusable": "is_reusable",
    "fingerprint": "training_fingerprint",
}


def expression(fields: Fields) -> object:
    """Convert an `Expression`."""
    variables = {name: _safe_to_call(name, value) for name, value in fields["variables"].items()}
    converted: Fields = {"variables": variables}
    if "memory" not in fields:
        converted["memory"] = _memory_of_format_1(fields)
    return rebuilt("expression", fields | converted, _RENAMED_IN_EXPRESSION)


def _safe_to_call(name: str, value: object) -> object:
    """Replace a variable that holds the bytecode of another Python, which could crash this one."""
    name_in_patsy = user_values.name_in_patsy(value)
    if name_in_patsy is not None:
        return user_values.from_patsy(name_in_patsy)
    if not holds_foreign_code(value):
        return value
    return Unopened(
        f"This needs {name!r}, whose code was stored by another version of Python and cannot run "
        f"under {user_values.this_python()}. Open the pickle under that version, "
        f"{user_values.ADVICE}"
    )


def memory(fields: Fields) -> object:
    """Convert a `Memory`, in which the bins of ``pd.cut`` or ``pd.qcut`` were a tuple."""
    transforms = {}
    for number, learnt in fields["transforms"].items():
        if isinstance(learnt, tuple):
            inner_edges, dtype, right = learnt
            learnt = {"inner_edges": inner_edges, "dtype": dtype, "right": right}
        transforms[number] = learnt
    return build("memory", statistics=fields["statistics"], transforms=transforms)


def _memory_of_format_1(fields: Fields) -> object:
    """Number patsy's transforms, which format 1 stored in the order of their names in the code."""
    number_at_offset = {}
    for number, node in enumerate(steps(parse(fields["code"]))):
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            function = fields["variables"].get(node.func.id)
            if hasattr(function, "__patsy_stateful_transform__"):
                number_at_offset[node.col_offset] = number
    numbers = [number_at_offset[offset] for offset in sorted(number_at_offset)]

    learnt = fields["transforms"].values() if fields["transforms"] else []
    return build("memory", statistics={}, transforms=dict(zip(numbers, learnt, strict=False)))
