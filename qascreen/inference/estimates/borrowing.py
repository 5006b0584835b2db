"""Order features by what to expect of them, borrowing strength from those that move with them.

After Witten and Tibshirani (2008). Each feature's z is split into its parts along the principal
components that stand above noise, and what is left. Each part is shrunk under a prior of its own.
The features are read a block at a time, and nothing is kept of each but three numbers.
"""

import threading
from collections.abc import Callable

import numpy as np

from qascreen.core.arrays import Floats, Ints
from qascreen.inference.adjustment import Adjustment
from qascreen.inference.estimates.shrinkage import Prior
from qascreen.numerics.bases.projection import Projection
from qascreen.numerics.ranks import normal_scores
from qascreen.run.execution.blas import one_blas_thread
from qascreen.run.execution.progress import Progress
from qascreen.run.execution.threads import map_threads, thread_count
from qascreen.run.store import ColumnStore

BLOCK_CELLS = 250_000
MOST_EXACT = 1500  # rows, past which the components are found by subspace iteration
MOST_COMPONENTS, PASSES = 60, 3
# A component's truth has a variance of scale * sqrt(eigenvalue), times one of these.
TAILS, TAIL_SHARES = np.array([0.25, 1.0, 4.0, 16.0]), np.array([0.4, 0.35, 0.2, 0.05])
SCALES = np.geomspace(1e-3, 30, 40)


class _Features:
    """The normal scores of the features with a trend, as unit vectors, less what is held fixed."""

    def __init__(self, store: ColumnStore, positions: Ints) -> None:
        self.store, self.positions, screening = store, positions, store.screening
        self.groups = screening.response.stratum_numbers
        self.order = np.argsort(self.groups, kind="stable")
        terms = Adjustment.of(screening).terms[:, self.order]
        self.projection = Projection(terms, self.groups[self.order])

    def visit(self, work: Callable[[Ints, Floats], None]) -> None:
        """Hand each block's places among the features, and its vectors, to `work`."""
        options, size = self.store.screening.options, max(BLOCK_CELLS // len(self.order), 16)
        parts = np.array_split(np.arange(len(self.positions)), -(-len(self.positions) // size))
        with Progress(len(self.positions), options.progress, "borrowing") as bar:
            map_threads(
                lambda places: work(places, self._vectors(places)),
                parts,
                thread_count(options.n_jobs),
                lambda places: bar.advance(len(places)),
            )

    def total(self, product: Callable[[Ints, Floats], Floats]) -> Floats:
        """Sum a product over the blocks."""
        lock, sums = threading.Lock(), [np.zeros(1)]

        def add(places: Ints, vectors: Floats) -> None:
            part = product(places, vectors)
            with lock:
                sums[0] = sums[0] + part

        self.visit(add)
        return sums[0]

    def _vectors(self, places: Ints) -> Floats:
        scores = normal_scores(self.store.block(self.positions[places]), self.groups)
        vectors = np.take(scores, self.order, axis=1)[None]
        self.projection.take_out(vectors)
        return vectors[0] / np.maximum(np.linalg.norm(vectors[0], axis=1, keepdims=True), 1e-9)


@one_blas_thread()
def borrowed(store: ColumnStore, positions: Ints, z: Floats) -> Floats:
    """Return the z to expect of each feature. Their order is sound, but their size too small."""
    features = _Features(store, positions)
    sizes, components, summed = _components(features, z)
    own = components @ summed / sizes  # each component's z, by regressing the features' on it
    along = np.column_stack([own, _shrunk_components(own, sizes)])
    parts, shared = np.zeros((len(z), 2)), np.zeros(len(z))

    def split(places: Ints, vectors: Floats) -> None:
        loadings = vectors @ components.T
        parts[places], shared[places] = loadings @ along, (loadings**2).sum(axis=1)

    features.visit(split)
    spread = np.sqrt(np.maximum(1 - shared, 0.01))
    left = (z - parts[:, 0]) / spread
    grid = np.linspace(left.min(), left.max(), 2000)
    return parts[:, 1] + spread * np.interp(left, grid, Prior.fitted(left).posterior(grid).mean)


def _components(features: _Features, z: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the eigenvalues above noise, their (k, n) vectors, and the features summed by z."""
    n = len(features.order)
    if n <= MOST_EXACT:
        sums = features.total(lambda places, v: np.vstack([v.T @ v, z[places] @ v]))
        sizes, vectors = np.linalg.eigh(sums[:-1])
    else:
        sums = np.random.default_rng(0).standard_normal((MOST_COMPONENTS + 1, n))
        for _ in range(PASSES + 1):
            span = np.linalg.qr(sums[:-1].T)[0]
            sums = features.total(lambda places, v, q=span: np.c_[v @ q, z[places]].T @ v)  # type: ignore[misc]
        sizes, turned = np.linalg.eigh(sums[:-1] @ span)
        vectors = span @ turned
    above = sizes > (1 + np.sqrt(len(z) / n)) ** 2  # Marchenko and Pastur's edge
    return sizes[above], vectors[:, above].T, sums[-1]


def _shrunk_components(z: Floats, sizes: Floats) -> Floats:
    """Shrink under a heavy-tailed prior, averaged over its scale by the likelihood."""
    if not len(z):
        return z
    variances = SCALES[:, None, None] * np.sqrt(sizes / sizes.mean())[:, None] * TAILS
    logarithms = -(z[:, None] ** 2 / (1 + variances) + np.log1p(variances)) / 2
    top = logarithms.max(axis=2, keepdims=True)
    shares = TAIL_SHARES * np.exp(logarithms - top)
    kept = (shares * variances / (1 + variances)).sum(axis=2) / shares.sum(axis=2)
    evidence = (np.log(shares.sum(axis=2)) + top[:, :, 0]).sum(axis=1)
    return z * np.average(kept, axis=0, weights=np.exp(evidence - evidence.max()))
