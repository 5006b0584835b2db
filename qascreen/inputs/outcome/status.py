"""Read a status as analysts code it. No hint here may invert or miscount one."""

import re
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.errors import ScreenError, listing, notice, quoted
from qascreen.inputs.outcome.traps import censoring_flag_hint
from qascreen.inputs.tables.columns import distinct_values, numbers_in

MOST_LABELS = 12

_EVENT = {"dead", "deceased", "died", "death", "event", "progression", "progressed", "relapse"}
_EVENT |= {"relapsed", "recurred", "recurrence", "recurred/progressed", "failure", "failed"}
_CENSORED = {"alive", "living", "censored", "censor", "none", "no event", "diseasefree", "lost"}
_CENSORED |= {"disease free", "lost to follow up", "survived", "withdrawn"}
_UNKNOWN = re.compile(
    r"\[.*\]|\W+|n/?a|n\.a\.|null|unk(nown)?|missing|pending|discrepancy"
    r"|not (available|applicable|reported|evaluated|known|recorded)"
)


def labels_of(series: pd.Series, name: str) -> tuple[Any, list[Any]]:
    """Number the distinct values of a part of the response."""
    try:
        codes, labels = distinct_values(series)
    except TypeError:
        raise ScreenError(f"{quoted(name)} must hold one plain value in each row.") from None
    return codes, [int(v) if isinstance(v, float) and v.is_integer() else v for v in labels]


def read_status(
    status: pd.Series, name: str, time_name: str, event_code: int = 1
) -> tuple[Floats, int]:
    """Return 1 for an event, 0 for a censoring and NaN for neither; and the event's code."""
    codes = numbers_in(status)
    if codes is None:
        labels = sorted(labels_of(status, name)[1], key=str)
        raise ScreenError(
            f"The status {quoted(name)} holds text: {listing(labels, MOST_LABELS)}. "
            + _text_hint(labels, name, time_name)
        )
    declared = (
        status.cat.categories.tolist() if isinstance(status.dtype, pd.CategoricalDtype) else []
    )
    if len(declared) > 2 and {*map(str, declared)} >= {*"012"} and 2 in codes:
        raise ScreenError(
            f"The status {quoted(name)} is a factor with levels {listing(declared)}. In R its "
            "first level is censoring, and the others compete. "
            + _code_hint([0, 1, 2], name, time_name)
        )
    found = set(np.unique(codes[codes == codes]).tolist())
    if found <= {1, 2} and (2 in found or event_code == 2):
        return codes - 1, 2
    if found <= {0, 1}:
        return codes, 1
    shown = [int(code) if code.is_integer() else code for code in sorted(found)]
    raise ScreenError(
        f"The status {quoted(name)} holds {listing(shown)}, but must be 0/1, 1/2 or boolean. "
        + (
            censoring_flag_hint(name, time_name)
            or _total_hint(codes)
            or _code_hint(shown, name, time_name)
        )
    )


def _total_hint(codes: Floats) -> str:
    is_total = len(codes) > 3 and codes[-1] == np.nansum(codes[:-1])
    return "Its last row is the total of the others: drop it, with data.iloc[:-1]." * bool(is_total)


def _text_hint(labels: list[Any], name: str, time: str) -> str:
    events = [label for label in labels if _word(label) in _EVENT]
    others = [label for label in labels if label not in events]
    if len(events) == 1 and all(_word(label) in _CENSORED for label in others):
        return f'Say which value is the event, as in Surv({time}, {name} == "{events[0]}").'
    if len(labels) <= 2 and not any(isinstance(v, str) and _is_unknown(v) for v in labels):
        return f"Say which value is the event: Surv({time}, {name} == <the event's label>)."
    unknown = "".join(f", {label!r}: None" for label in labels if _is_unknown(label))
    return (
        f"Say what each means: Surv({time}, {name}.map({{<event>: 1, <censored>: 0{unknown}}})). "
        f"If one rules the event out: Surv({time}, {name} == <event>, competing={name} == <other>)."
    )


def _code_hint(codes: list[Any], name: str, time: str) -> str:
    if len(codes) > MOST_LABELS:
        return (
            "With entry times, write Surv(entry, time, status) in a formula, and "
            "Surv(time, status, entry=entry) outside one."
        )
    if codes == [0, 1, 2]:
        return (
            f"Say which code is the event: Surv({time}, {name} == 1) or Surv({time}, {name} == 2) "
            "counts the other as censored. If the other rules the event out, write "
            f"Surv({time}, {name} == 1, competing={name} == 2), or the reverse."
        )
    return _text_hint(codes, name, time)


@notice("unrelated labels count as one status")
def swept_labels(
    codes: Ints, labels: list[Any], name: str, named: Collection[Any], kinds: dict[str, Flags]
) -> Iterator[str]:
    """Name the labels that are not in `named`, and that were perhaps not meant to count."""
    read = {
        kind: np.bincount(codes[(codes >= 0) & rows], minlength=len(labels))
        for kind, rows in kinds.items()
    }
    by_kind = {kind: np.flatnonzero(counts).tolist() for kind, counts in read.items()}

    def shown(kind: str) -> str:
        return ", ".join(f"{quoted(labels[at])} ({read[kind][at]:,})" for at in by_kind[kind])

    kinds_of_row = ("censored", "censored", _CENSORED), ("event", "events", _EVENT)
    for kind, plural, vocabulary in kinds_of_row:
        swept = [labels[at] for at in by_kind[kind] if labels[at] not in named]
        text = [label for label in swept if isinstance(label, str)]
        mixed = len(text) > 1 and not all(_word(label) in vocabulary for label in text)
        # Of two numbers, such as -1 and 1, neither can stand for a gap.
        if mixed or any(map(_is_unknown, swept if len(labels) > 2 else text)):
            yield (
                f"These labels of {quoted(name)} all count as {plural}: "
                f"{shown(kind)}. If one means that the status is unknown, make it missing. To say "
                f"what each means, write {name}.map({{<event>: 1, <censored>: 0, "
                "<unknown>: None})."
            )


def is_yes(label: Any) -> bool:
    """Tell whether a label reads as the event, or as a yes."""
    return _word(label) in {*_EVENT, "yes", "y", "true", "case", "positive", "responder"}


def _word(label: Any) -> str:
    """Strip the code from a label such as "1:DECEASED"."""
    return re.sub(r"[-_]", " ", re.sub(r"^\d+:", "", str(label).strip().lower()))


def _is_unknown(label: Any) -> bool:
    if isinstance(label, str):
        return bool(_UNKNOWN.fullmatch(label.strip().lower().replace("_", " ")))
    return isinstance(label, int) and (label < 0 or set(str(label)) == {"9"})
