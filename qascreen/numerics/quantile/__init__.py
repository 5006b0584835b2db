"""Weighted quantile regression: the simplex, what it falls back on, and the fits made with it."""
