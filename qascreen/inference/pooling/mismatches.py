"""Notices for cohorts that cannot be pooled as they are. They need only the summaries."""

import re
from collections.abc import Callable, Hashable, Iterable
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from qascreen.core.arrays import Flags, Floats
from qascreen.errors import counted, listing, notice, quoted
from qascreen.inference.pooling.coding import Coding
from qascreen.inference.pooling.cohort_summary import Question
from qascreen.inference.pooling.members import Member, Members, codings, contrasts_of

SHARED_CORRELATION, SHARED_ERRORS = 0.2, 4.0  # that two cohorts' least telling z must pass
FAR_APART, APART_ERRORS = 0.3, 4.0  # by which two frequencies must differ to be told of
MIRRORED, MIRRORED_ERRORS = 0.05, 3.0  # within which they then add up to 1
STRONG = 4.0  # the z of a trend in both cohorts, from which a feature is no witness
OTHER_RANGE = 3.0  # the factor between the ranges of two counts


def mismatch_notices(members: Members, names: pd.Index) -> Iterable[str]:
    """Give each notice that applies."""
    for check in MISMATCHES:
        yield from check(members, names)


@notice("cohorts share patients")
def shared_patients(members: Members, names: pd.Index) -> Iterable[str]:
    """Cohorts with the same real effects have correlated trends, but not correlated noise."""
    noise, pairs = {name: _noise(members, member) for name, member in members.items()}, []
    for (a, one), (b, other) in combinations(members.items(), 2):
        z, w = noise[a], noise[b]
        both, digest = np.isfinite(z + w), one.summary.digest
        # Each feature gives the first of those contrasts that both cohorts have.
        features = np.flatnonzero(both.any(axis=1))
        trends = np.fmin(*(np.abs(m.statistics.z[features, 0]) for m in (one, other)))
        z, w = (each[features, both[features].argmax(axis=1)] for each in (z, w))
        if (digest and digest == other.summary.digest) or (len(z) and np.allclose(z, w, 1e-4)):
            pairs.append(f"{quoted(a)} and {quoted(b)} look like the same patients")
            continue
        weak = ~(trends > STRONG)  # in a large study, a strong effect shows in every contrast
        features, z, w = features[weak], z[weak], w[weak]
        redundancy = np.fmax(*(np.nan_to_num(m.statistics.redundancy, nan=1) for m in (one, other)))
        witnesses, (z, w) = (redundancy[features] ** -0.5).sum(), np.clip([z, w], -3, 3)
        correlation = z @ w / max(np.linalg.norm(z) * np.linalg.norm(w), 1e-300)
        if correlation > max(SHARED_CORRELATION, SHARED_ERRORS / np.sqrt(max(witnesses, 1))):
            pairs.append(
                f"{quoted(a)} and {quoted(b)} seem to share patients (their noise correlates "
                f"{correlation:.2f})"
            )
    if pairs:
        yield (
            f"{'; '.join(pairs)}. Their evidence counts twice, so the p-values are too small. "
            "Remove the shared patients from one cohort and screen it again, or leave it out."
        )


def _noise(members: Members, member: Member) -> Floats:
    """Give the z of the contrasts that real effects move least, in that order."""
    contrasts, own = contrasts_of(members), member.statistics
    labels = [*zip(*contrasts.labels(True, ()), strict=True)]
    wanted = [("wave", "overall"), ("trend", "crossing"), ("bend", "overall"), ("raw", "overall")]
    z = own.z[:, [labels.index(each) for each in wanted if each in labels]]
    return np.where(own.signed[:, None], z, np.nan)


def mirrored_features(members: Members, names: pd.Index) -> dict[Hashable, list[Hashable]]:
    """List each cohort's features whose frequency is 1 less that in the first cohort to have it."""
    _, mirrored = _frequencies(members)
    return {k: names[own].tolist() for k, own in zip(members, mirrored, strict=True) if own.any()}


def _frequencies(members: Members) -> tuple[Flags, Flags]:
    """Flag the (k, b) frequencies that differ from the first, and those of them that mirror it."""
    coding, known = codings(members)
    flags = (coding.two_valued | ~known).all(axis=0)
    own = np.where(flags, coding.share, coding.frequency)
    own[:, ~coding.counted.any(axis=0) & ~_varies_as_alleles(coding)] = np.nan
    subjects = np.array([m.counts(m.summary.present) for m in members.values()]).clip(1)
    variances = np.abs(own * (1 - own)) / subjects
    first = (own == own).argmax(axis=0), range(own.shape[1])
    error, apart = np.sqrt(variances + variances[first]), np.abs(own - own[first])
    differ = apart > APART_ERRORS * error
    mirror = np.abs(own + own[first] - 1) < np.maximum(MIRRORED, MIRRORED_ERRORS * error)
    return differ, differ & mirror & (apart > FAR_APART)


def _varies_as_alleles(coding: Coding) -> Any:
    """Flag the features that vary in some cohort about as a count of alleles would."""
    expected = 2 * coding.frequency * (1 - coding.frequency)
    return (np.abs(coding.deviation**2 - expected) < 0.3 * expected).any(axis=0)


@notice("frequencies mirror each other")
def mirrored_frequencies(members: Members, names: pd.Index) -> Iterable[str]:
    """Effects cancel where one cohort counts the other allele."""
    if found := mirrored_features(members, names):
        where = "; ".join(f"in {quoted(name)}, {listing(own)}" for name, own in found.items())
        yield (
            f"Some frequencies mirror those of the first cohort ({where}), so the other allele or "
            "answer may have been counted, and effects would cancel. The pool's `mirrored` lists "
            "them. Turn them in that cohort, as in df[names] = 2 - df[names] for alleles, and "
            "screen it again."
        )


@notice("cohorts code a feature differently")
def other_codings(members: Members, names: pd.Index) -> Iterable[str]:
    """Two codes pool as higher against lower. That needs no notice if their frequencies agree."""
    (coding, known), differ = codings(members), _frequencies(members)[0].any(axis=0)
    spans = coding.high - coding.low
    moved = np.fmax.reduce(coding.low) > np.fmin.reduce(coding.low)
    moved |= np.fmax.reduce(spans) > 2 * np.fmin.reduce(spans)
    flags = (coding.two_valued | ~known).all(axis=0)
    stretched = np.fmax.reduce(spans) > OTHER_RANGE * np.fmin.reduce(spans)
    dosages = ((coding.frequency == coding.frequency) | ~known).all(axis=0)
    mixed = (spans == spans).any(axis=0) & coding.untied.any(axis=0) & ~dosages
    found = np.flatnonzero(np.where(flags, moved & differ, (stretched & ~dosages) | mixed))
    if len(found):
        f = found[0]
        shown = "; ".join(
            f"{quoted(name)}: {_described(Coding._make(each[k, f] for each in coding))}"
            for k, name in enumerate(members)
            if known[k, f]
        )
        yield (
            f"The cohorts code {counted(len(found), 'feature')} differently: "
            f"{listing(names[found])} ({quoted(names[f])} is, in {shown}). Higher values were "
            "taken to mean the same in all. If they do not, recode them alike, and screen again."
        )


def _described(own: Coding) -> str:
    low, high = (f"{end:g}" if end == end else "a rare value" for end in (own.low, own.high))
    if own.two_valued:
        return f"{low} or {high}, with {own.share:.0%} at {high}"
    return f"from {low} to {high}" if own.counted else "continuous"


@notice("cohorts name different outcomes")
def other_outcome(members: Members, names: pd.Index) -> Iterable[str]:
    """Only the words of the formulas can tell."""
    outcomes = {_plain(re.sub(r"==\s*(1|True)\b", "", q.outcome)) for q in _questions(members)}
    if len(outcomes - {""}) > 1:
        yield (
            f"The cohorts' outcomes are written differently ({_calls(members)}). They were pooled "
            "as one outcome, pointing one way. If they are not, screen each for the same one. If "
            "they are, give their columns the same names and labels."
        )


@notice("cohorts have different covariates")
def other_covariates(members: Members, names: pd.Index) -> Iterable[str]:
    """An adjusted ratio and an unadjusted one answer different questions."""
    if len({frozenset(map(_plain, question.given)) for question in _questions(members)}) > 1:
        yield (
            f"The cohorts were adjusted for different covariates ({_calls(members)}), so their "
            "effects may not mean the same. Screen each with the same given=, and put what belongs "
            "to one cohort alone, such as its batches, in strata()."
        )


def _questions(members: Members) -> list[Question]:
    return [m.summary.question for m in members.values() if m.summary.question is not None]


def _calls(members: Members) -> str:
    asked: dict[str, list[Hashable]] = {}
    for name, member in members.items():
        asked.setdefault(str(member.summary.question or "not stored"), []).append(name)
    return "; ".join(f"{listing(names, 3)}: {call}" for call, names in asked.items())


def _plain(text: object) -> str:
    return re.sub(r"""[\s_.`'"()]""", "", str(text).casefold())


MISMATCHES: list[Callable[[Members, pd.Index], Iterable[str]]] = [
    shared_patients,
    mirrored_frequencies,
    other_codings,
    other_outcome,
    other_covariates,
]
