"""Bring the pickled state of an `Expression` of formats 1 to 5 up to date."""

import ast

from qascreen.inputs.formula.evaluation import Memory
from qascreen.inputs.formula.missing import UserValue
from qascreen.inputs.formula.steps import parse, steps

State = dict[str, UserValue]

_RENAMED_FIELDS = {
    "mentions_text": "has_string",
    "bound": "column_steps",
    "leftovers": "row_variables",
    "as_text": "keeps_text",
    "reusable": "is_reusable",
    "fingerprint": "training_fingerprint",
}


def upgraded_state(stored: State) -> State:
    """Return a state with today's fields. One that has them already comes back unchanged."""
    state = {_RENAMED_FIELDS.get(name, name): value for name, value in stored.items()}
    if "memory" not in state:
        state["memory"] = _memory_of_format_1(state)
        del state["transforms"]
        state.update(column_steps={}, row_variables=[], training_fingerprint={})
    elif state["memory"] is not None:
        _name_parts_of_bins(state["memory"].transforms)
    return state


def _name_parts_of_bins(transforms: dict[int, UserValue]) -> None:
    """Turn into a dict each tuple in which the bins of ``pd.cut`` or ``pd.qcut`` were stored."""
    for number, learnt in transforms.items():
        if isinstance(learnt, tuple):
            inner_edges, dtype, right = learnt
            transforms[number] = {"inner_edges": inner_edges, "dtype": dtype, "right": right}


def _memory_of_format_1(state: State) -> Memory:
    """Number patsy's transforms, which format 1 stored in the order of their names in the code."""
    number_at_offset = {}
    for number, node in enumerate(steps(parse(state["code"]))):
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            function = state["variables"].get(node.func.id)
            if hasattr(function, "__patsy_stateful_transform__"):
                number_at_offset[node.col_offset] = number
    numbers = [number_at_offset[offset] for offset in sorted(number_at_offset)]

    learnt = state["transforms"].values() if state["transforms"] else []
    return Memory(statistics={}, transforms=dict(zip(numbers, learnt, strict=False)))
