"""The paper's second stage: select among the kept features with a SCAD penalty.

`selection.py` runs it. It hands one of the problems of `losses.py` to the search of `scad.py`, and
returns the `RefinedModel` of `model.py`.
"""
