"""How far each feature moves each quantile: the table of ``estimates(tau=...)``.

| module | its part |
| --- | --- |
| `table` | the table, and its subgroups; start reading here |
| `terms` | the columns by which a feature enters its model |
| `model` | the fits on one set of rows, by `numerics/quantile/slopes.py` |
| `remarks` | why an estimate is missing, or needs care |
| `correction` | the correction for selection |
"""
