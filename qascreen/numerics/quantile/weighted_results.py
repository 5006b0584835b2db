"""statsmodels' results for rows that were scaled by weights. Importing statsmodels is slow."""

from statsmodels.regression.quantile_regression import QuantRegResults


class WeightedQuantRegResults(QuantRegResults):
    """The base class would compare the fit with a quantile of the scaled responses."""

    r1: float

    @property
    def prsquared(self) -> float:
        """The share of a constant's weighted check loss that the fit removes."""
        return self.r1
