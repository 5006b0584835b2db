"""The score test, over all quantiles or at named levels.

| module | its part |
| --- | --- |
| `method` | declares the two tests; start reading here |
| `fitter` | runs either on blocks of features |
| `statistic/` | the mathematics |
| `findings` | from a feature's contrasts to its p-value, trend and pattern |
| `learning` | the weights that a whole screen teaches its q-values |
| `sharing` | many outcomes in one pass over the data |
| `description` | the columns and sentences of a summary |
"""
