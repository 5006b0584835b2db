"""Small tools that the tests of the score screen share."""

import numpy as np
import pandas as pd

import qascreen as qa


def survival(rng, n, hazard=1.0, follow_up=2.0):
    """Draw exponential lives, which are censored at exponential times with a mean `follow_up`."""
    life = rng.exponential(1 / hazard, n)
    end = rng.exponential(follow_up, n)
    return qa.Surv(np.minimum(life, end), life <= end)


def genes(x):
    """Name the columns of a matrix g0, g1 and so on."""
    return pd.DataFrame(x).add_prefix("g")


def only_row(fit):
    """Give the figures of a screen of one feature."""
    table = fit.to_frame()
    assert len(table) == 1
    return table.iloc[0]
