"""The score statistic. Every other room uses only the names listed here.

`ScoreTest` fits a null model, and turns a block of features into `ScoreStatistics`: a score, a
variance and a z for each of the `Contrasts`. From those alone, `evidence` gives the p-values,
`Discoveries` the q-values, and `patterns` the words. The manual's method page has the equations.

| module | its part |
| --- | --- |
| `null_model`, `residuals` | the fit without the feature, and each row's residuals |
| `distribution` | their variances and skewness under the null. Weights and clusters enter here |
| `shapes` | the functions of a feature that are tested |
| `sums`, `tails` | the passes over the rows, and the statistics that follow from them |
| `interaction` | a null model for each feature |
| `redundancy`, `discoveries` | how many features say the same, and the weights that they teach |
| `adding` | the sum of several cohorts' scores |
| `wording` | the word for the contrast that carried the evidence |
"""

from qascreen.methods.score.statistic.adding import added
from qascreen.methods.score.statistic.contrasts import Contrasts
from qascreen.methods.score.statistic.discoveries import Discoveries
from qascreen.methods.score.statistic.null_model import NullFit, NullModel
from qascreen.methods.score.statistic.redundancy import redundancies
from qascreen.methods.score.statistic.shapes import FEWEST_IN_BATCH, has_many_levels
from qascreen.methods.score.statistic.statistics import ScoreStatistics, evidence, two_sided
from qascreen.methods.score.statistic.test import ScoreTest, SharedRows, Tested, score_together
from qascreen.methods.score.statistic.wording import (
    BY_LEVEL,
    describe_weights,
    patterns,
    strongest,
    words,
)

__all__ = [
    "BY_LEVEL",
    "FEWEST_IN_BATCH",
    "Contrasts",
    "Discoveries",
    "NullFit",
    "NullModel",
    "ScoreStatistics",
    "ScoreTest",
    "SharedRows",
    "Tested",
    "added",
    "describe_weights",
    "evidence",
    "has_many_levels",
    "patterns",
    "redundancies",
    "score_together",
    "strongest",
    "two_sided",
    "words",
]
