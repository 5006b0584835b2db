"""The score screen as a method: `fitter.py` declares it, and `findings.py` judges each feature."""

from .fitter import ALL_LEVELS, NAMED_LEVELS, ScoreFitter

__all__ = ["ALL_LEVELS", "NAMED_LEVELS", "ScoreFitter"]
