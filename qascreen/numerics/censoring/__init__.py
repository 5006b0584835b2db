"""Weights that undo censoring: Kaplan-Meier's, Beran's, and the horizon that keeps them sound.

``G(t-) = P(C >= t)`` is the chance of still being followed at time t. Rows are in the order of a
`Response`: by time, an event before a censoring tied with it.
"""
