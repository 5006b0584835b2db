"""The table in the summary of a screen, with the footnotes that explain it.

| module | its part |
| --- | --- |
| `table` | which features are listed, and which parts the table has; start reading here |
| `part` | some columns with their footnotes |
| `level_effects` | the effects on the quantiles that a screen named |
| `overall_effects` | a hazard ratio, an odds ratio or a shift, after any other test |
| `ranking` | the directions of fitted curves, and the ranks at each level |
"""
