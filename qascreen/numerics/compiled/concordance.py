"""The twin of the count behind `prediction/concordance.py`, which uses Fenwick's tree.

Node k of the tree holds the weight of as many ranks, up to rank k - 1, as the lowest set bit of k
is worth. So adding a point, or weighing the ranks below a limit, visits one node for each bit.
"""

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.numerics.compiled._arguments import plain
from qascreen.numerics.compiled.decorators import kernel


def weight_of_lower_ranks(ranks: Ints, weights: Floats, counts: Ints, limits: Ints) -> Floats:
    """For each k, weigh those of the first ``counts[k]`` points ranked below ``limits[k]``."""
    n_ranks = max(ranks.max(initial=0), limits.max(initial=0)) + 1
    order = np.argsort(counts)
    in_order = np.zeros(len(counts))
    _weigh_in_tree(
        plain(ranks, np.int64),
        plain(weights, np.float64),
        plain(counts[order], np.int64),
        plain(limits[order], np.int64),
        np.zeros(n_ranks + 1),
        in_order,
    )
    lower = np.empty(len(counts))
    lower[order] = in_order
    return lower


@kernel
def _weigh_in_tree(
    ranks: Ints, weights: Floats, counts: Ints, limits: Ints, tree: Floats, out: Floats
) -> None:
    """Add the points to an empty tree one by one, stopping to weigh at each rising count."""
    added = 0
    for k in range(len(counts)):
        while added < counts[k]:
            node = ranks[added] + 1
            while node < len(tree):
                tree[node] += weights[added]
                node += node & -node
            added += 1
        # The mean of the weights without and with the limit's own rank counts ties by half.
        for limit in range(limits[k], limits[k] + 2):
            node = limit
            while node > 0:
                out[k] += tree[node] / 2
                node -= node & -node


def warm_up() -> None:
    """Compile every kernel for every type that it takes."""
    weight_of_lower_ranks(np.arange(2), np.ones(2), np.arange(2), np.arange(2))
