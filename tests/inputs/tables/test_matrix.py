"""The columns of a sparse matrix are those of its dense form, in whatever order they are read."""

import numpy as np
import pytest
import scipy.sparse

from qascreen.inputs.tables.matrix import MatrixSource


@pytest.mark.parametrize("density", [0.0, 0.05, 0.5, 1.0])
@pytest.mark.parametrize("width", [1, 7, 70])
def test_blocks_of_a_csr_matrix(rng, density, width):
    dense = np.where(rng.random((30, 70)) < density, rng.normal(size=(30, 70)), 0.0)
    dense[[0, 11, 29]] = 0  # rows with no entries
    source = MatrixSource(scipy.sparse.csr_array(dense))
    blocks = np.arange(70).reshape(-1, width)
    scattered = np.array([60, 3, 3, 41])
    for positions in [*blocks, *rng.permutation(blocks), scattered]:
        np.testing.assert_array_equal(source.read(positions), dense[:, positions].T)


@pytest.mark.parametrize("columns", [[0, 1, 1], [1, 0, 1]])
def test_repeated_entries_of_a_csr_matrix_add_up(columns):
    matrix = scipy.sparse.csr_array(([1.0, 2.0, 4.0], columns, [0, 3, 3]), shape=(2, 3))
    np.testing.assert_array_equal(MatrixSource(matrix).read(np.arange(2)), matrix.toarray().T[:2])
