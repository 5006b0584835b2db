"""statsmodels' results for rows that were scaled by weights.

The class has a module to itself so that statsmodels, which is slow to import, is imported only by
those who need it, while a pickle can still find the class by name.
"""

from statsmodels.regression.quantile_regression import QuantRegResults


class WeightedQuantRegResults(QuantRegResults):
    """Results whose pseudo R-squared is given to them.

    The base class would compare the fit with a quantile of the scaled responses.
    """

    r1: float

    @property
    def prsquared(self) -> float:
        """The share of a constant's weighted check loss that the fit removes."""
        return self.r1
