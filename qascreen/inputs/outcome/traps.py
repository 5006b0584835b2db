"""Outcomes that are not what they seem: a flag of censoring, and spells that overlap."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from qascreen.core.response import Response
from qascreen.errors import ScreenError, counted, notice, quoted

_CENSORING = re.compile(r"(^|[\W_])(cnsr|cens|censor|censored|censoring)($|[\W_])", re.IGNORECASE)
_SUBJECT = re.compile(
    r"(^|[\W_]|sub|subj|subject|pat|patient|e)id$|subj|patient|person", re.IGNORECASE
)
_GROUP = re.compile("fam|house|site|cent|hosp|clinic|pair|twin|litter|ward", re.IGNORECASE)
STRAYS = 0.05  # the share of subjects with overlaps, up to which those are slips and no design


def censoring_flag_hint(status: Any, time: str) -> str:
    """Say what to write, if a status is named as a flag of censoring."""
    plain_name = isinstance(status, str) and re.fullmatch(r"[\w. ]+", status)
    if not (plain_name and _CENSORING.search(status)):
        return ""
    return (
        f"If {quoted(status)} is 0 for an event, as CDISC's CNSR is, write Surv({time}, {status} "
        f"== 0). If 1 is the event, write {status} == 1."
    )


@notice("the status is named as censoring")
def censoring_flag(status: Any, time: str) -> Iterator[str]:
    """CDISC's flag is 1 for a censored time."""
    if hint := censoring_flag_hint(status, time):
        yield f"The status is named as a flag of censoring, but 1 was read as an event. {hint}"


@notice("spells overlap")
def overlapping_spells(response: Response, subjects: Any, name: str) -> Iterator[str]:
    """Refuse a subject who is at risk twice at one time. Two eyes, or a family, may be.

    Rows are taken for spells if nearly all clusters' follow on from one another, or if only a
    cluster's last row ever ends in an event.
    """
    if response.cluster is None or response.entry is None:
        return
    order = np.lexsort((response.time, response.cluster))
    earlier, later = order[:-1], order[1:]
    same = response.cluster[earlier] == response.cluster[later]
    overlap = same & (response.entry[later] < response.time[earlier])
    clashing = len(np.unique(response.cluster[later[overlap]]))
    chained = len(np.unique(response.cluster[response.resumed]))
    restarted = (
        not response.ended[earlier[overlap]].any() and response.ended[later[overlap]].sum() >= 10
    )
    if not clashing or not (restarted or clashing <= max(STRAYS * chained, min(chained / 5, 1))):
        return
    first, second = earlier[overlap][0], later[overlap][0]
    message = (
        f"The spells of {counted(clashing, 'subject')} overlap, so that time counts twice: "
        f"{name} {quoted(subjects.iloc[response.rows[first]])} has one up to "
        f"{response.time[first]:g}, and one from {response.entry[second]:g}. Start each spell "
        "where the last one stopped."
    )
    if _SUBJECT.search(name) and not _GROUP.search(name):
        raise ScreenError(f"{message} If a cluster is several subjects, call its column 'family'.")
    yield f"{message} If a cluster is several subjects, all is well."
