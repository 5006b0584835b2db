"""The mathematics that methods share. Arrays in, arrays out.

Throughout, a design has one row for each basis function and one column for each observation, so
that loops over observations run along memory. An observation of weight 0 takes no part in a fit.
"""
