"""The twins of least squares within cells, against their definitions."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from qascreen.numerics.bases.cells import (
    CellModels,
    centred_in_cells,
    ridge_residuals,
    ridge_steps,
)

N_FITS = 3


@st.composite
def studies(draw):
    """Draw models, with some cells that have no rows or no weight, and their weights."""
    rng = np.random.default_rng(draw(st.integers(0, 9999)))
    n = draw(st.integers(1, 70))
    n_cells = draw(st.sampled_from([1, 2, 20]))
    cells = np.sort(rng.integers(0, n_cells, n))
    columns = rng.normal(size=(N_FITS, draw(st.integers(1, 9)), n))
    models = CellModels(columns, np.searchsorted(cells, np.arange(n_cells + 1)), ridge=0.01)
    shape = (draw(st.sampled_from([1, N_FITS])), n)
    weights = np.where(rng.random(shape) < 0.8, rng.uniform(0, 2, shape), 0.0)
    return rng, models, weights


@settings(max_examples=50)
@given(studies(), st.sampled_from("CF"))
def test_centring(study, order):
    _, models, weights = study
    columns = models.columns.copy(order)
    found = centred_in_cells.twin(columns, weights, models.bounds)
    expected = centred_in_cells.definition(columns, weights, models.bounds)
    np.testing.assert_allclose(found, expected, atol=1e-12)


@settings(max_examples=50)
@given(studies())
def test_steps(study):
    rng, models, weights = study
    weights = weights[:2]
    residuals = rng.normal(size=weights.shape) * weights
    coefficients = rng.normal(size=(2, models.columns.shape[1]))
    arguments = (models, np.array([2, 0]), weights, residuals, coefficients)
    for found, expected in zip(
        ridge_steps.twin(*arguments), ridge_steps.definition(*arguments), strict=True
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


@settings(max_examples=50)
@given(studies(), st.sampled_from("CF"))
def test_residuals(study, order):
    rng, models, weights = study
    vectors = rng.normal(size=(N_FITS, 4, weights.shape[1])).copy(order)
    found = ridge_residuals.twin(models, weights, vectors)
    expected = ridge_residuals.definition(models, weights, vectors)
    np.testing.assert_allclose(found, expected, atol=1e-9)
