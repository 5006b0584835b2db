"""Weights that undo censoring: Kaplan-Meier's, Beran's, and the horizon that keeps them sound.

``G(t-) = P(C >= t)`` is the chance of still being followed at time t. The *centre* c is the
response's own quantile at the level tau, and the *horizon* L is the time at which the response is
capped. Rows are in the order of a `Response`: by time, an event before a censoring tied with it.
"""
