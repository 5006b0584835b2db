"""Order features by what to expect of them, borrowing strength from those that move with them.

After Witten and Tibshirani (2008). Let V be the (p, n) matrix of the features as unit vectors, and
u_k the eigenvectors of V'V whose eigenvalues lambda_k stand above noise. The features' z are split:

    z = sum over k of  c_k * V u_k  +  residual,    where c_k = u_k' V' z / lambda_k.

The c_k and the residuals are each shrunk under a prior of their own, and then added up again.
The features are read a block at a time, and nothing is kept of each but three numbers.
"""

import math
import threading
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.inference.adjustment import Adjustment
from qascreen.inference.estimates.shrinkage import Prior, log_likelihoods
from qascreen.numerics.bases.projection import Projection
from qascreen.numerics.ranks import normal_scores
from qascreen.run.execution.progress import Progress
from qascreen.run.execution.threads import map_threads, one_blas_thread, thread_count
from qascreen.run.store import ColumnStore

BLOCK_CELLS = 250_000
LEAST_BLOCK = 16  # features, so that matrix products pay even with very many rows
LEAST_NORM = 1e-9  # a feature with less left is explained by what is held fixed

MOST_EXACT = 1500  # rows, past which the components are found by subspace iteration
MOST_COMPONENTS = 60  # that the iteration looks for
PASSES = 4  # that it makes over the features

LEAST_RESIDUAL_VARIANCE = 0.01  # of a z: a feature that the components all but span keeps this
GRID_POINTS = 2000  # at which the residuals' posterior mean is computed, and then interpolated

# The true c_k is normal, with a variance of scale * sqrt(lambda_k / mean lambda) * factor.
# A mixture over the factors gives heavy tails. The scale is averaged over its grid, by likelihood.
TAIL_FACTORS = np.array([0.25, 1.0, 4.0, 16.0])
TAIL_PROPORTIONS = np.array([0.4, 0.35, 0.2, 0.05])
SCALES = np.geomspace(1e-3, 30, 40)


class _UnitVectors:
    """The rows of V: some features' normal scores, less what is held fixed, scaled to length 1.

    A feature's *place* is its row of V. The columns are in order of stratum.
    """

    def __init__(self, store: ColumnStore, positions: Ints) -> None:
        self.store = store
        self.positions = positions
        self.strata = store.screening.response.stratum_numbers
        self.n_rows = len(self.strata)
        self.by_stratum = np.argsort(self.strata, kind="stable")
        terms = Adjustment.of(store.screening).terms
        self.projection = Projection(terms[:, self.by_stratum], self.strata[self.by_stratum])

    def visit(self, work: Callable[[Ints, Floats], None]) -> None:
        """Hand each block's places, and its (b, n) vectors, to `work`. Threads share the blocks."""
        options = self.store.screening.options
        n_features = len(self.positions)
        block_size = max(BLOCK_CELLS // self.n_rows, LEAST_BLOCK)
        blocks = np.array_split(np.arange(n_features), math.ceil(n_features / block_size))
        with Progress(n_features, options.progress, "borrowing") as bar:
            map_threads(
                lambda places: work(places, self._vectors(places)),
                blocks,
                thread_count(options.n_jobs),
                lambda places: bar.advance(len(places)),
            )

    def total(self, product: Callable[[Ints, Floats], Floats]) -> Floats:
        """Sum, over the blocks, a function of their places and their vectors."""
        lock = threading.Lock()
        total: Floats = np.zeros(1)

        def add(places: Ints, vectors: Floats) -> None:
            nonlocal total
            part = product(places, vectors)
            with lock:
                total = total + part

        self.visit(add)
        return total

    def _vectors(self, places: Ints) -> Floats:
        scores = normal_scores(self.store.block(self.positions[places]), self.strata)
        vectors = np.take(scores, self.by_stratum, axis=1)
        self.projection.take_out(vectors[None])
        norms = np.linalg.norm(vectors, axis=1, keepdims=True)
        return vectors / np.maximum(norms, LEAST_NORM)


class _Components(NamedTuple):
    """Some eigenvalues and eigenvectors of V'V, and V'z, which the same passes give."""

    eigenvalues: Floats  # (k,)
    eigenvectors: Floats  # (k, n)
    weighted_sum: Floats  # (n,) V'z


@one_blas_thread()
def borrowed(store: ColumnStore, positions: Ints, z: Floats) -> Floats:
    """Return the z to expect of each feature. Their order is sound, but their size too small."""
    # 1. Find the components, and regress the features' z on them.
    features = _UnitVectors(store, positions)
    components = _components_above_noise(features, z)
    coefficients = components.eigenvectors @ components.weighted_sum / components.eigenvalues
    shrunk_coefficients = _shrunk_coefficients(coefficients, components.eigenvalues)

    # 2. Find each feature's part along the components, before and after shrinking.
    fitted = np.zeros(len(z))
    shrunk_fitted = np.zeros(len(z))
    variance_explained = np.zeros(len(z))

    def project(places: Ints, vectors: Floats) -> None:
        loadings = vectors @ components.eigenvectors.T
        fitted[places] = loadings @ coefficients
        shrunk_fitted[places] = loadings @ shrunk_coefficients
        variance_explained[places] = (loadings**2).sum(axis=1)

    features.visit(project)

    # 3. Standardise what is left, and shrink that too.
    deviations = np.sqrt(np.maximum(1 - variance_explained, LEAST_RESIDUAL_VARIANCE))
    residuals = (z - fitted) / deviations
    grid = np.linspace(residuals.min(), residuals.max(), GRID_POINTS)
    shrunk_grid = Prior.fitted(residuals).posterior(grid).mean
    return shrunk_fitted + deviations * np.interp(residuals, grid, shrunk_grid)


def _components_above_noise(features: _UnitVectors, z: Floats) -> _Components:
    """Keep the components past Marchenko and Pastur's edge, ``(1 + sqrt(p / n))^2``."""
    if features.n_rows <= MOST_EXACT:
        found = _all_components(features, z)
    else:
        found = _leading_components(features, z)
    is_above = found.eigenvalues > (1 + np.sqrt(len(z) / features.n_rows)) ** 2
    return found._replace(
        eigenvalues=found.eigenvalues[is_above], eigenvectors=found.eigenvectors[is_above]
    )


def _all_components(features: _UnitVectors, z: Floats) -> _Components:
    """Form V'V in one pass, and decompose it."""

    def products(places: Ints, vectors: Floats) -> Floats:
        return np.vstack([vectors.T @ vectors, z[places] @ vectors])

    sums = features.total(products)
    eigenvalues, eigenvectors = np.linalg.eigh(sums[:-1])
    return _Components(eigenvalues, eigenvectors.T, weighted_sum=sums[-1])


def _leading_components(features: _UnitVectors, z: Floats) -> _Components:
    """Multiply a random subspace by V'V a few times, and decompose V'V within the result."""

    def products(basis: Floats, places: Ints, vectors: Floats) -> Floats:
        return np.column_stack([vectors @ basis, z[places]]).T @ vectors

    images: Floats = np.random.default_rng(0).standard_normal((MOST_COMPONENTS, features.n_rows))
    for _ in range(PASSES):
        basis, _ = np.linalg.qr(images.T)
        sums = features.total(partial(products, basis))
        images = sums[:-1]
    eigenvalues, rotation = np.linalg.eigh(images @ basis)
    return _Components(eigenvalues, (basis @ rotation).T, weighted_sum=sums[-1])


def _shrunk_coefficients(coefficients: Floats, eigenvalues: Floats) -> Floats:
    """Give the posterior means of the (k,) c_k, each of which has standard normal noise."""
    if not len(coefficients):
        return coefficients

    # 1. Weigh the factors. The axes are the scales, the components and the factors.
    relative_sizes = np.sqrt(eigenvalues / eigenvalues.mean())
    variances = SCALES[:, None, None] * relative_sizes[:, None] * TAIL_FACTORS
    logarithms = log_likelihoods(coefficients, variances)
    largest = logarithms.max(axis=2)
    weights = TAIL_PROPORTIONS * np.exp(logarithms - largest[:, :, None])
    totals = weights.sum(axis=2)

    # 2. At each scale, find the fraction of each coefficient that is kept.
    kept = (weights * variances / (1 + variances)).sum(axis=2) / totals

    # 3. Average over the scales, by the likelihood of all the coefficients.
    log_likelihood = (np.log(totals) + largest).sum(axis=1)
    scale_weights = np.exp(log_likelihood - log_likelihood.max())
    return coefficients * np.average(kept, axis=0, weights=scale_weights)
