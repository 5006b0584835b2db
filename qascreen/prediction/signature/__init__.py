"""The signature: a shrunken risk index of a screen's top features.

To follow it, start with `tuning.py`, which builds one. It fits the ridge Cox models of `index.py`,
cuts them down with `thinning.py`, and returns the `Signature` of `model.py`. The other modules
serve that class's methods.
"""
