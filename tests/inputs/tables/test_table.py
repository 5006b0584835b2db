"""The quick ways into a frame lean on private parts of pandas. A failure means a slower screen."""

import numpy as np
import pandas as pd

from qascreen.inputs.tables.table import _stored_apart, _stored_together


def test_pandas_has_a_quick_way_to_columns_stored_apart():
    frame = pd.DataFrame({"a": np.zeros(2), "b": np.ones(2)}, copy=False)
    values = _stored_apart(frame, np.array([1, 0]))
    assert values is not None
    assert values.tolist() == [[1, 1], [0, 0]]


def test_pandas_has_a_quick_way_to_columns_stored_together():
    frame = pd.DataFrame(np.arange(8.0).reshape(2, 4)).assign(count=[1, 2])
    view = _stored_together(frame, np.array([1, 2]))
    assert view is not None
    assert view.tolist() == [[1, 5], [2, 6]]
    assert np.shares_memory(view, frame[1].to_numpy())
    assert not view.flags.writeable
    assert _stored_together(frame, np.array([3, 4])) is None
