"""The score screen: the gradient of the paper's fit at a constant, which needs no fit.

1. `null_model.py` fits the response without the feature, once.
2. `martingales.py` or `rank_scores.py` turns it into the scores of `scores.py`, on any rows.
3. `ranks.py` and `shapes.py` turn each feature into a trend and two curves.
4. `space.py` takes the strata and the given features out of shapes and scores alike.
5. `z_scores.py` sets each shape against each score, and `few_rows.py` tests the feature's ends.
6. `combination.py` joins the tests into one p-value, and `patterns.py` names what carried it.

`main_effects.py` runs these steps, and `interaction.py` is its twin for the effect of an exposure.
`fitter.py` declares the method, and `resampling.py` gives its family-wise p-values.
"""

from .fitter import ALL_LEVELS, NAMED_LEVELS, ScoreFitter

__all__ = ["ALL_LEVELS", "NAMED_LEVELS", "ScoreFitter"]
