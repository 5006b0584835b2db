"""The methods that the paper's is compared with: Cox screening, NIS, SIRS and DC-SIS."""

from qascreen.methods.comparison.base import ComparisonFitter, refuse_censoring

__all__ = ["ComparisonFitter", "refuse_censoring"]
