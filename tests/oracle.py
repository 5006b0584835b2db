"""The definitions, computed slowly with scipy and none of qascreen's code."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline
from scipy.optimize import linprog

SURV = "Surv(time, status) ~ ."


def reference(name):
    return pd.read_csv(Path(__file__).parent / "reference" / f"{name}.csv")


def scores(fit):
    return fit.to_frame().set_index("feature")


def assert_same_utility(fit, other, rtol=1e-9):
    np.testing.assert_allclose(fit.utility.to_numpy(), other.utility.to_numpy(), rtol=rtol)


def check_loss(residuals, w, tau):
    return float(np.sum(w * residuals * (tau - (residuals < 0))))


def basis(x, degree=1, knots=2):
    inner = np.unique(np.quantile(x, np.arange(1, knots + 1) / (knots + 1)))
    inner = inner[(inner > x.min()) & (inner < x.max())]
    points = np.r_[[x.min()] * (degree + 1), inner, [x.max()] * (degree + 1)]
    return BSpline.design_matrix(x, points, degree).toarray()


def highs_fit(design, y, w, tau):
    """Solve the primal linear program, and return the fitted values."""
    n, k = design.shape
    answer = linprog(
        np.r_[np.zeros(k), tau * w, (1 - tau) * w],
        A_eq=np.hstack([design, np.eye(n), -np.eye(n)]),
        b_eq=y,
        bounds=[(None, None)] * k + [(0, None)] * (2 * n),
    )
    return design @ answer.x[:k]


def highs_loss(design, y, w, tau):
    return check_loss(y - highs_fit(design, y, w, tau), w, tau)


def lower_quantile(y, tau, w=None):
    return np.quantile(y, tau - 1e-12, method="inverted_cdf", weights=w)


def km_weights(time, status, horizon=np.inf):
    """status / G(time-), of the time capped at the horizon."""

    def followed(t):
        ends = np.unique(time[(status == 0) & (time < t)])
        lost = np.array([np.sum((time == c) & (status == 0)) for c in ends])
        return np.prod(1 - lost / (lost + [np.sum(time > c) for c in ends]))

    seen = (status == 1) | (time >= horizon)
    return seen / np.array([followed(t) for t in np.minimum(time, horizon)])


def level_norm(x, y, tau, w=None):
    w = np.ones(len(y)) if w is None else w
    centre = lower_quantile(y, tau, w)
    fitted = np.full(len(y), centre)
    for level in pd.unique(x):
        rows = np.asarray(x == level)
        if np.count_nonzero(w[rows]) >= 5:
            fitted[rows] = lower_quantile(y[rows], tau, w[rows])
    return np.mean((fitted - centre) ** 2)


def answers(study, what):
    """Look up some of the answers of make_clusters.R, by term."""
    table = reference("cluster_answers")
    return table[(table.study == study) & (table.what == what)].set_index("term")


def cohort(seed, n=300, width=20, effect=0.7):
    """Draw normal genes, of which g0 and g1 shorten life."""
    rng = np.random.default_rng(seed)
    genes = pd.DataFrame(rng.normal(size=(n, width))).add_prefix("g")
    life = rng.exponential(10 * np.exp(-effect * (genes.g0 + genes.g1)))
    return genes.join(followed(life, rng.exponential(20, n)))


def followed(life, end, **columns):
    return pd.DataFrame({"time": np.minimum(life, end), "status": 1 * (life <= end), **columns})
