"""The mathematics that methods share. Arrays in, arrays out.

Throughout, a design has one row for each basis function and one column for each observation, so
that loops over observations run along memory. An observation of weight 0 takes no part in a fit.

In the shapes of arrays, n counts observations, b the features of a block, t the quantile levels,
and s the event times of all strata.
"""
