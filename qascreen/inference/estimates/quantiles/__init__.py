"""How far each feature moves each quantile: the table of ``estimates(tau=...)``.

| module | its part |
| --- | --- |
| `table` | the table, and its subgroups; start reading here |
| `terms` | the columns by which a feature enters its model |
| `model` | the fits on one set of rows, by `numerics/quantile/slopes.py` |
| `remarks` | why an estimate is missing, or needs care |
| `correction` | the correction for selection |
| `process` | the same figures, slope by slope, for summaries and plots |
| `levels` | the levels to show, when the user names none |
| `one_level` | the slopes at one level, as cohorts compare and pool them |
| `ends` | a low and a high quantile's effect, where one figure will not do |
"""
