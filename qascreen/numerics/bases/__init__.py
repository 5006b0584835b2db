"""The functions in which features and covariates enter a fit, and least squares on them.

`basis.py` and `splines.py` expand a feature, and `covariates.py` the covariates. `projection.py`
takes the covariates out of other vectors. `cells.py` serves fits that each have their own columns.
"""
