"""The functions in which a feature enters a fit: splines, levels and lines."""
