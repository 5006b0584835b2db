"""Explain why two sets of IDs do not match, by trying the usual differences of spelling.

Nothing is ever matched by a respelling. The user is told what to pass, and decides.
"""

import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple, SupportsFloat

MIN_STEM_LENGTH = 3  # characters; IDs that were cut shorter would match by chance

_SEPARATOR = re.compile(r"[-._ ]")


class Respelling(NamedTuple):
    """A change that the user could make to the IDs."""

    n_matching: int  # the IDs that would then match
    advice: str


def respellings(samples: set[Hashable], subjects: set[Hashable]) -> Iterator[Respelling]:
    """Try each change on the feature table's IDs and the clinical table's, the simplest first."""
    for respell, advice in _CHANGES:
        yield Respelling(_count_matching(samples, subjects, respell), advice)
    yield from _without_suffix(
        samples, subjects, "The samples' IDs have a suffix: pass ids=lambda sample: sample[:{}]."
    )
    yield from _without_suffix(
        subjects, samples, "The clinical IDs have a suffix: cut them with .str[:{}]."
    )


def as_number(value: Hashable) -> Hashable:
    """Turn an ID into a float if it reads as one, and otherwise leave it as it is."""
    if not isinstance(value, str | SupportsFloat):
        return value
    try:
        return float(value)
    except (TypeError, ValueError):
        return value


def _stripped(value: Hashable) -> Hashable:
    return value.strip() if isinstance(value, str) else value


def _in_one_case(value: Hashable) -> str:
    return str(value).casefold()


def _with_dashes(value: Hashable) -> str:
    return _SEPARATOR.sub("-", str(value))


def _before_r_renamed_it(value: Hashable) -> str:
    """Undo R's make.names, which writes dots for dashes, and an X before a leading digit."""
    return re.sub(r"^X(?=\d)", "", _with_dashes(value))


def _with_dashes_in_one_case(value: Hashable) -> str:
    return _with_dashes(value).casefold()


_CHANGES: list[tuple[Callable[[Hashable], Hashable], str]] = [
    (_stripped, "Some have spaces about them: strip those."),
    (
        as_number,
        "One table's are numbers, and the other's numbers read as text: pass ids=int or ids=str.",
    ),
    (_in_one_case, "They differ in letter case: pass ids=str.upper or ids=str.lower."),
    (
        _before_r_renamed_it,
        "One table has dots for the other's dashes, or R's leading X: pass a function such as "
        "ids=lambda sample: sample.replace('.', '-').",
    ),
]


def _without_suffix(
    longer: set[Hashable], shorter: set[Hashable], template: str
) -> Iterator[Respelling]:
    """Cut the `longer` IDs to the commonest length of the `shorter`, which fills the `template`."""
    texts = [each for each in shorter if isinstance(each, str)]
    lengths = Counter(len(text) for text in texts if len(text) >= MIN_STEM_LENGTH)
    if not lengths:
        return
    length, _ = lengths.most_common(1)[0]
    advice = template.format(length)

    cut = longer & shorter  # those that match already stay whole
    for each in longer:
        if isinstance(each, str) and len(each) > length:
            cut.add(each[:length])
    yield Respelling(len(cut & shorter), advice)

    still_unmatched = cut - shorter - longer
    if still_unmatched:
        yield Respelling(
            _count_matching(cut, shorter, _with_dashes_in_one_case),
            f"{advice} They also differ in letter case, or in dots for dashes.",
        )


def _count_matching(
    first: set[Hashable], second: set[Hashable], respell: Callable[[Hashable], Hashable]
) -> int:
    return len(set(map(respell, first)) & set(map(respell, second)))
