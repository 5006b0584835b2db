"""Put quantiles that were fitted one level at a time into order.

Sorting never takes them further from the true ones (Chernozhukov, Fernandez-Val and Galichon,
2010).
"""

from collections.abc import Sequence

import numpy as np

from qascreen.core.arrays import Floats


def rearranged(quantiles: Floats, taus: Sequence[float]) -> Floats:
    """Sort each row's (levels, rows) quantiles, so that they rise with `taus`, in any order."""
    in_order = np.empty(quantiles.shape)
    in_order[np.argsort(taus)] = np.sort(quantiles, axis=0)
    return in_order
