"""Cox's model and its kin, fitted for many features at once.

`likelihood.py` says what a likelihood is. `partial_likelihood.py` holds Cox's, with `steep.py` for
linear predictors too large to exponentiate, and `complete.py` holds those of uncensored outcomes.
`newton.py` maximises any of them, by the steps of `iteration.py`. `adjusted.py` turns the fits
into standard errors and p-values, which `few_events.py` guards.
"""
