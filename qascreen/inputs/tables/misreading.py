"""Tell from a frame's shape that its file was read wrongly, and which argument would mend that.

Each check returns its advice, or "" if it finds nothing. `wanted` is the name of a column that was
not found, and the advice must then account for that name. If it is None, any sign will do.
"""

import re
from collections.abc import Iterable, Sequence

import pandas as pd

# Each separator that a file may have, and how to write it in a call of read_csv.
SEPARATORS = {";": "';'", "\t": r"'\t'", "|": "'|'", ",": "','", " ": r"r'\s+'"}
MAX_TITLE_ROWS = 10  # the real header is looked for in so many rows
MAX_COLUMNS_EXAMINED = 5000  # so that an error about a very wide frame still comes at once

# A name with this many separators is taken for several names. An honest name may hold a few, so
# more are needed unless the frame also has suspiciously few columns.
FEW_COLUMNS = 3
MIN_SEPARATORS_IN_FEW_COLUMNS = 2
MIN_SEPARATORS = 9

_BYTE_ORDER_MARKS = "\ufeffï»¿"  # the mark itself, and what it becomes when decoded as Latin-1
_PADDING = " \"'" + _BYTE_ORDER_MARKS


def how_misread(labels: pd.Index, frame: pd.DataFrame, wanted: object = None) -> str:
    """Explain why a column that is `wanted` is not there, or else any sign of a misreading."""
    names = [label for label in labels[:MAX_COLUMNS_EXAMINED] if isinstance(label, str)]
    wanted_name = None if wanted is None else str(wanted)

    if names and re.fullmatch("sep=.?", names[0]):
        return "The file starts with Excel's sep= line. Read it again with skiprows=1, and sep=."
    advice = _wrong_separator(names, len(labels), wanted_name)
    if not advice and wanted_name:
        advice = _padded_name(names, wanted_name)
    if not advice:
        advice = _title_above_header(names, len(labels), frame, wanted_name)
    return advice


def _wrong_separator(names: Sequence[str], n_columns: int, wanted: str | None) -> str:
    """Look for a column whose name is the whole header, unsplit."""
    n_needed = MIN_SEPARATORS_IN_FEW_COLUMNS if n_columns <= FEW_COLUMNS else MIN_SEPARATORS
    for separator, argument in SEPARATORS.items():
        unsplit = [name for name in names if name.count(separator) >= n_needed]
        # Spaces are common in honest names, so they count only if they hide the wanted one.
        is_space = separator == " "
        if not unsplit or (is_space and not wanted):
            continue
        if any(_includes(name.split(separator), wanted) for name in unsplit):
            decimal = ", and decimal=',' if it has decimal commas" if separator == ";" else ""
            return (
                "One column holds many names, so the file was read with the wrong separator. Read "
                f"it again with read_csv(..., sep={argument}){decimal}."
            )
        if n_columns == 1 and not is_space:  # the name is a title, padded with separators
            return (
                "There is one column, so the file was read with the wrong separator. Read it again "
                f"with read_csv(..., sep={argument}), and skiprows= if it starts with a title."
            )
    return ""


def _padded_name(names: Sequence[str], wanted: str) -> str:
    """Look for the wanted name with spaces, quotes or a byte-order mark about it."""
    for name in names:
        if name == wanted or name.strip(_PADDING) != wanted:
            continue
        if name[0] in _BYTE_ORDER_MARKS:
            return "Its name starts with a byte-order mark: pass encoding='utf-8-sig' to read_csv."
        return (
            f"There is {name!r}, with spaces or quotes about it. Read the file again with "
            "read_csv(..., skipinitialspace=True), or strip the names."
        )
    return ""


def _title_above_header(
    names: Sequence[str], n_columns: int, frame: pd.DataFrame, wanted: str | None
) -> str:
    """Look for the real header among the first rows, where it lies if the file has a title."""
    # If separators follow the title, pandas calls the other columns "Unnamed". If none do, it
    # makes one column, and puts all the others in the index.
    unnamed = [name for name in names if name.startswith("Unnamed: ")]
    is_mostly_unnamed = len(unnamed) >= max(n_columns / 2, 1)
    has_columns_in_index = n_columns == 1 and frame.index.nlevels > 1
    if wanted is None and not (is_mostly_unnamed or has_columns_in_index):
        return ""

    for row in range(min(MAX_TITLE_ROWS, len(frame))):
        cells = list(frame.iloc[row, :MAX_COLUMNS_EXAMINED])
        if has_columns_in_index:
            cells = [*frame.index[row], *cells]
        texts = [cell for cell in cells if isinstance(cell, str)]
        is_mostly_text = len(texts) > max(len(cells) / 2, 1)
        if is_mostly_text and _includes(texts, wanted):
            return (
                "The names are in a row below the header, so the file starts with a title. Read it "
                f"again with read_csv(..., skiprows={row + 1}), and more for any blank lines."
            )
    return ""


def _includes(names: Iterable[str], wanted: str | None) -> bool:
    """Tell whether the wanted name is among some, padding aside. Any names do if it is None."""
    return wanted is None or any(name.strip(_PADDING) == wanted for name in names)
