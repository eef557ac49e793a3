import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from scipy_ipm._linalg.assembly import Assembler, placement, positions
from scipy_ipm._linalg.matrices import from_scipy, row_sizes, scale_rows, to_dense

SEEDS = st.integers(0, 2**32 - 1)


def scattered(rng, shape):
    return rng.normal(size=shape) * (rng.random(shape) < rng.random() / 2)


@given(SEEDS)
def test_sums_pieces_whose_patterns_keep_changing(seed):
    rng, chosen = np.random.default_rng(seed), np.array([4, 0, 2, 5])
    place = positions(chosen, 6)
    assemble = Assembler((4, 4), [placement(place, place)] * 2)
    for _ in range(4):
        first, second = scattered(rng, (6, 6)), scattered(rng, (6, 6))
        total = assemble([first, from_scipy(sparse.coo_array(second))])
        assert_allclose(to_dense(total), (first + second)[np.ix_(chosen, chosen)])


def test_the_pattern_is_kept_when_entries_vanish():
    assemble = Assembler((3, 3), [lambda rows, columns: (rows, columns)])
    full = assemble([from_scipy(sparse.csr_array(np.tri(3)))])
    thinner = assemble([from_scipy(sparse.eye_array(3))])
    assert thinner.pattern is full.pattern
    assert_array_equal(to_dense(thinner), np.eye(3))


@given(SEEDS)
def test_a_sparse_matrix_acts_like_its_array(seed):
    rng = np.random.default_rng(seed)
    array, x, y = scattered(rng, (4, 6)), rng.normal(size=6), rng.normal(size=4)
    matrix = from_scipy(sparse.csc_array(array))
    assert_allclose(matrix @ x, array @ x)
    assert_allclose(y @ matrix, y @ array)
    assert_array_equal(row_sizes(matrix), np.abs(array).max(axis=1))
    assert_array_equal(to_dense(scale_rows(matrix, y)), y[:, None] * array)
