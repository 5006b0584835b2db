"""The lines of a summary that describe the rows: their numbers, their events and their design."""

from collections.abc import Iterator

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.core.response import Response
from qascreen.errors import FEWEST_NAMED_SUBJECTS, Guarded, counted
from qascreen.inputs.outcome.arms import scale_of
from qascreen.run.protocol import Fact

MOST_STRATA_LISTED = 6


def response_facts(
    response: Response, featureless: Ints | None = None, at_levels: bool = False
) -> Iterator[Fact]:
    """Count the rows and the events, say how the status was read, and describe the design.

    Any `featureless` rows are counted apart, and in no other line. `at_levels` says that
    named quantiles were tested, which sets the scale of an interaction.
    """
    apart = ""
    if featureless is not None and len(featureless):
        apart = f"; {counted(len(featureless), 'more row')} with an outcome but no feature"
        response = response.subset(np.delete(np.arange(len(response)), featureless))
    yield "Rows", _rows(response) + apart
    if response.survival:
        yield "Events", _events(response)
    if response.competing is not None:
        count = counted(int(response.competing.sum()), "competing event")
        yield "Competing", f"{count}; quantiles are of the cumulative incidence"
    if response.entry is not None:
        late = int(np.count_nonzero(response.entry > response.entry.min()))
        yield "Entry", f"{_span(response.entry)}; delayed in {counted(late, 'row')}"
    if response.strata is not None:
        yield "Strata", _strata(response.strata, response.stratum_names)
    if response.weights is not None:
        total = response.weights.sum()
        yield "Case weights", f"{_span(response.weights)}, with a sum of {total:.5g}"
    if response.arm is not None:
        yield "Interaction", _interaction(response, at_levels)


def better_outcome(survival: bool) -> str:
    """Name the direction in which a z is positive."""
    return "a longer life" if survival else "a larger response"


def _rows(response: Response) -> str:
    text = f"n = {response.n_subjects:,}"
    spells = len(response) + response.joined_spells
    if spells > response.n_subjects:
        text += f" subjects, in {spells:,} spells"
    if response.cluster is not None:
        text += f", from {counted(response.n_clusters, 'cluster')}"
    dropped = {
        "no response": response.dropped,
        "a missing covariate": response.dropped_for_given,
        "a missing value in the design, or a weight of 0,": response.dropped_for_design,
    }
    for reason, count in dropped.items():
        if count:
            text += f"; {counted(count, 'row')} with {reason} dropped"
    return text


def _events(response: Response) -> str:
    endings_by_subject = np.bincount(response.subject_numbers, response.ended)
    censored = np.mean(endings_by_subject == 0)
    counts = f"{response.event.sum():,} ({censored:.0%} censored)"
    return f"{counts}; status read as {_status_reading(response)}"


def _status_reading(response: Response) -> str:
    """Say which values of the status were read as what, with the rows that have each."""
    if response.status_codes is not None:
        return _labelled_status(response, response.status_codes)
    if response.status_reading and not response.dropped_for_given:
        return response.status_reading
    event = response.event_code
    censored = event - 1
    counts = f"{np.sum(~response.event):,} and {response.event.sum():,}"
    return f"{censored}/{event}: {censored} = censored, {event} = event ({counts})"


def _labelled_status(response: Response, codes: Ints) -> str:
    rows_by_meaning = {
        "event": response.event,
        "competing": response.ended & ~response.event,
        "censored": ~response.ended,
    }
    parts = []
    for meaning, rows in rows_by_meaning.items():
        found, counts = np.unique(codes[rows & (codes >= 0)], return_counts=True)
        labels = [
            f"{response.status_labels[code]} ({count:,})"
            for code, count in zip(found, counts, strict=True)
        ]
        if labels:
            parts.append(f"{meaning}: {', '.join(labels)}")
    return "; ".join(parts)


def _span(values: Floats) -> str:
    return f"from {values.min():.5g} to {values.max():.5g}"


def _strata(strata: Ints, names: tuple[str, ...]) -> Guarded:
    """List the first strata with their sizes. The name of a small one could point to a subject."""
    codes, sizes = np.unique(strata, return_counts=True)
    named = []
    shareable = []
    for code, size in zip(codes[:MOST_STRATA_LISTED], sizes, strict=False):
        named.append(f"{names[code]} ({size:,})")
        is_small = size < FEWEST_NAMED_SUBJECTS
        shareable.append(f"a small stratum ({size})" if is_small else named[-1])
    more = ["..."] if len(codes) > MOST_STRATA_LISTED else []
    return Guarded(
        f"{len(codes):,}: {'; '.join(named + more)}",
        shareable=f"{len(codes):,}: {'; '.join(shareable + more)}",
    )


def _interaction(response: Response, at_levels: bool) -> str:
    exposure = response.arm_name
    better = better_outcome(response.survival)
    scale = scale_of(response, at_levels)
    question = (
        f"does each feature change the effect of {exposure} on the {scale}? One that is "
        "only prognostic is null"
    )
    if scale == "response":
        question += f". For another scale, write one in the formula: log({response.label})"
    if not response.arm_levels:
        return f"{question}. z > 0: at higher values, more {exposure} does more for {better}"

    codes, sizes = np.unique(response.arms.astype(int), return_counts=True)
    arms = [response.arm_levels[code] for code in codes]
    listed = "; ".join(f"{arm} ({size:,})" for arm, size in zip(arms, sizes, strict=True))
    if len(arms) > 2:
        sign = "With over two arms there is no sign: see effects()"
    else:
        sign = f"z > 0: at higher values, {arms[1]!r} does more for {better} than {arms[0]!r}"
    return f"{question}. Arms: {listed}. {sign}"
