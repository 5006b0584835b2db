"""A record of how the scores of sets were made, by which a model can check new scores.

It holds a few *fingerprints* for each set, and no gene's name or values. A fingerprint is a
weighted mean over the set's genes, so it does not depend on their order. Fingerprints are compared
within a tolerance, so the precision in which the data were held does not matter either.
"""

import hashlib
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

# Fingerprints of genes lie between -1 and 1. This allows for weights in single precision, and one
# other gene among a thousand moves a fingerprint ten thousand times as far.
GENES_TOLERANCE = 5e-8

# The relative tolerance for a reference's values: a few steps of single precision.
VALUES_TOLERANCE = 5e-7

MARK_BYTES = 6  # of a name's hash, which a float holds exactly


class SetFingerprints(NamedTuple):
    """What is recorded of one set."""

    listed: float  # of the genes and weights that the user gave
    found: float  # of those that the reference had, from which the score was made
    mean_size: float  # of those genes' mean absolute values in the reference
    largest_size: float  # of their largest absolute values there

    def has_genes_of(self, other: "SetFingerprints") -> bool:
        """Tell whether two sets have the same genes and weights, either as listed or as found.

        Another cohort may lack some of a set's genes, and it is the same set for all that.
        """
        same_listed = abs(self.listed - other.listed) <= GENES_TOLERANCE
        same_found = abs(self.found - other.found) <= GENES_TOLERANCE
        return same_listed or same_found

    def has_reference_of(self, other: "SetFingerprints") -> bool:
        """Tell whether two sets' genes were ranked among the same values."""
        same_mean = _is_close(self.mean_size, other.mean_size)
        return same_mean and _is_close(self.largest_size, other.largest_size)


@dataclass(frozen=True, eq=False)
class SetScoring:
    """How the scores of a `Study` from `gene_sets` were made.

    Attributes
    ----------
    sets
        The fingerprints of each set that has a score. Formats up to 5 stored none.
    background
        For relative scores, the fingerprint of the genes whose mean was taken off; else None.
    among_own_rows
        Whether the rows are known to have been ranked among themselves, with no ``reference=``.
    leading_digest
        A digest of the reference's values of the sets' first three genes, which is all that
        formats up to 5 stored. It changes with the order of the columns, so two digests that
        differ do not prove that the references do.
    """

    sets: Mapping[Hashable, SetFingerprints]
    background: float | None
    among_own_rows: bool
    leading_digest: str

    def made_otherwise(self, new: "SetScoring", names: Iterable[Hashable]) -> list[Hashable]:
        """List those of some sets whose `new` scores come from other genes or weights."""
        shared = self._in_both(new, names)
        return [name for name in shared if not self.sets[name].has_genes_of(new.sets[name])]

    def has_other_background(self, new: "SetScoring", names: Iterable[Hashable]) -> bool:
        """Tell whether the `new` scores of some sets have another mean taken off, or none."""
        shared = self._in_both(new, names)
        if not shared:
            return False
        if self.background is None or new.background is None:
            return self.background != new.background
        if self.has_other_reference(new, shared):
            return False  # another cohort may well have measured other genes
        return abs(self.background - new.background) > GENES_TOLERANCE

    def has_other_reference(self, new: "SetScoring", names: Iterable[Hashable]) -> bool:
        """Tell whether the `new` scores of some sets are known to be ranked among other rows."""
        shared = self._in_both(new, names)
        return not all(self.sets[name].has_reference_of(new.sets[name]) for name in shared)

    def _in_both(self, new: "SetScoring", names: Iterable[Hashable]) -> list[Hashable]:
        """Keep the names of which both records have fingerprints."""
        return [name for name in names if name in self.sets and name in new.sets]


def mark_of(gene: str) -> float:
    """Turn a gene's name into a number from 0 to 1, which looks random and never changes."""
    digest = hashlib.blake2b(gene.encode(errors="surrogatepass"), digest_size=MARK_BYTES).digest()
    return int.from_bytes(digest, "big") / 256**MARK_BYTES


def fingerprint_of_genes(weights: Mapping[str, float], marks: Mapping[str, float]) -> float:
    """Return ``sum_g w[g] mark[g] / sum_g |w[g]|``: the score of a subject made of the marks."""
    gene_weights = np.fromiter(weights.values(), float)
    gene_marks = np.fromiter(map(marks.__getitem__, weights), float)
    return float(gene_weights @ gene_marks / np.abs(gene_weights).sum())


def _is_close(first: float, second: float) -> bool:
    return abs(first - second) <= VALUES_TOLERANCE * max(first, second)
