"""How far each feature moves the outcome, with intervals, and corrected for selection.

| module | its part |
| --- | --- |
| `table` | the table of `estimates()`; start reading here |
| `units` | the step of a feature to which its slope refers |
| `slopes`, `joint` | the fit of each feature alone, and of a few together |
| `proportionality` | the test of proportional hazards |
| `shrinkage` | the prior that all the features teach, and each one's posterior |
| `borrowing` | ``order="expected"``, which also learns from correlated features |
| `second_look`, `variables` | ``by=``, ``given=``, ``start=`` and ``scale="raw"`` |
| `quantiles/` | ``tau=``: the effects on quantiles |
| `effects` | the table of `effects()`, which compares groups and assumes no slope |
"""
