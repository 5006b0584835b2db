"""Tell from a frame's shape that its file was read wrongly, and which argument would mend that."""

import re
from typing import Any

import pandas as pd

SEPARATORS = {";": "';'", "\t": r"'\t'", "|": "'|'", ",": "','", " ": r"r'\s+'"}
TITLE_ROWS = 10  # under which a header is looked for
_MARKS = "\ufeffï»¿"  # a byte-order mark, and one that was decoded as Latin-1


def how_misread(labels: pd.Index, frame: pd.DataFrame, wanted: Any = None) -> str:
    """Explain why a column that is `wanted` is not there, or else any sign of a misreading."""
    texts = [label for label in labels[:5000] if isinstance(label, str)]
    wanted = None if wanted is None else str(wanted)

    def has(pieces: Any) -> bool:
        return wanted is None or wanted in (str(piece).strip(f" \"'{_MARKS}") for piece in pieces)

    if texts and re.fullmatch("sep=.?", texts[0]):
        return "The file starts with Excel's sep= line. Read it again with skiprows=1, and sep=."
    for separator, written in SEPARATORS.items():
        joined = [text for text in texts if text.count(separator) >= (2 if len(labels) < 4 else 9)]
        if any(has(text.split(separator)) for text in joined) and (wanted or separator != " "):
            decimal = ", and decimal=',' if it has decimal commas" if separator == ";" else ""
            return (
                "One column holds many names, so the file was read with the wrong separator. Read "
                f"it again with read_csv(..., sep={written}){decimal}."
            )
        if len(labels) == 1 and joined and separator != " ":  # a title, padded with separators
            return (
                "There is one column, so the file was read with the wrong separator. Read it again "
                f"with read_csv(..., sep={written}), and skiprows= if it starts with a title."
            )
    for text in texts if wanted else ():
        if text != wanted and has([text]):
            if text[0] in _MARKS:
                return (
                    "Its name starts with a byte-order mark: pass encoding='utf-8-sig' to read_csv."
                )
            return (
                f"There is {text!r}, with spaces or quotes about it. Read the file again with "
                "read_csv(..., skipinitialspace=True), or strip the names."
            )
    unnamed = sum(text.startswith("Unnamed: ") for text in texts) >= max(len(labels) / 2, 1)
    cramped = len(labels) == 1 and frame.index.nlevels > 1  # a title with no separators after it
    if wanted is None and not (unnamed or cramped):
        return ""
    for row in range(min(TITLE_ROWS, len(frame))):
        cells = [*(frame.index[row] if cramped else ()), *frame.iloc[row, :5000]]
        named = [cell for cell in cells if isinstance(cell, str)]
        if len(named) > max(len(cells) / 2, 1) and has(named):
            return (
                "The names are in a row below the header, so the file starts with a title. Read it "
                f"again with read_csv(..., skiprows={row + 1}), and more for any blank lines."
            )
    return ""
