"""Find the rows that have an outcome, but no value of any feature.

They stay in the screen, as rows that lack one feature do, so that no feature's figures depend on
which others are screened. But they are no part of any feature's sample, and are counted apart.
"""

import numpy as np

from qascreen.core.arrays import Ints
from qascreen.core.features import Inventory, Source, dense
from qascreen.inputs.dataset import Dataset

MOST_CELLS = 2_000_000  # that are read at once
GROWTH = 4  # of the number of features in each reading, since the first few mostly settle it


def featureless_rows(source: Source, rows: Ints, features: Ints, inventory: Inventory) -> Ints:
    """List the places, among some `rows` of the data, at which all the `features` are missing."""
    if inventory.present[features].max() == len(rows):
        return np.empty(0, int)
    if inventory.missing_fingerprints is not None:
        # Of the features that lack the same rows, one is enough.
        _, firsts = np.unique(inventory.missing_fingerprints[features], return_index=True)
        features = features[np.sort(firsts)]

    places = np.arange(len(rows))
    most_features = max(MOST_CELLS // source.n_rows, 1)
    size = 1
    while len(places) and len(features):
        size = min(GROWTH * size, most_features)
        values = dense(source.read(features[:size]))
        places = places[~np.isfinite(values[:, rows[places]]).any(axis=0)]
        features = features[size:]
    return places


def lies_on_other_rows(dataset: Dataset, features: Ints) -> bool:
    """Tell whether some features, which are empty on the rows in use, have values elsewhere."""
    most_features = max(MOST_CELLS // dataset.source.n_rows, 1)
    values = dense(dataset.source.read(features[:most_features]))
    return bool(np.isfinite(values).any())
