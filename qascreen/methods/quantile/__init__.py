"""The paper's method: a spline quantile regression on each feature, at named levels.

| module | its part |
| --- | --- |
| `method` | which fitter and which weights a call asks for; start reading here |
| `fitter`, `conditional` | the fits of each feature alone, and beside covariates |
| `iterative` | the steps of `screen_iterative` |
| `details` | what is noted of each feature, beside its utility |
| `description`, `notices` | the words of a summary, and the reasons to doubt a ranking |

Its p-values come from `methods/score/`, which tests the same levels.
"""
