"""What the studies of held-out prediction need from scikit-survival."""

import numpy as np
from sksurv.metrics import concordance_index_censored
from sksurv.nonparametric import kaplan_meier_estimator

LEAST_DEVIATION = 1e-12  # a gene may be constant in the training rows


def one_level(y: np.ndarray) -> float:
    """Choose a quantile level: the median, or less where the curve does not fall well past it."""
    _, survival = kaplan_meier_estimator(y["event"], y["time"])
    highest_level = 1 - survival[-1]
    return min(0.5, 0.6 * highest_level)


def concordance(y: np.ndarray, risk: np.ndarray) -> float:
    """Give Harrell's C."""
    return concordance_index_censored(y["event"], y["time"], np.asarray(risk))[0]


def standardised(training_x: np.ndarray, test_x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Scale both matrices by the means and deviations of the training rows."""
    mean = training_x.mean(axis=0)
    deviation = np.maximum(training_x.std(axis=0), LEAST_DEVIATION)
    return (training_x - mean) / deviation, (test_x - mean) / deviation
