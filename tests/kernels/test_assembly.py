import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from scipy_ipm._interface.sparse_arrays import as_sparse
from scipy_ipm._linalg.assembly import Assembler, placement, positions
from scipy_ipm._linalg.matrices import from_scipy, is_finite, row_sizes, scale_rows, to_dense
from scipy_ipm._numbers import SHORT, largest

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


def test_patterns_are_equal_if_their_entries_are():
    def pattern(array):
        return from_scipy(sparse.csr_array(array)).pattern

    assert pattern(np.tri(3)) == pattern(2 * np.tri(3))
    assert pattern(np.eye(3)) != pattern(np.eye(3)[::-1])
    assert pattern(np.eye(3)) != pattern(np.eye(3, 4))
    assert pattern([[1, 1], [0, 0]]) != pattern([[1, 0], [0, 1]])


@given(SEEDS)
def test_a_scipy_array_has_the_same_entries_and_its_own_storage(seed):
    array = scattered(np.random.default_rng(seed), (4, 6))
    ours = from_scipy(sparse.csr_array(array))
    for matrix in (array, np.asfortranarray(array), ours):
        converted = as_sparse(matrix)
        assert_array_equal(converted.toarray(), array)
        converted.data[:] = converted.indices[:] = 0
    assert_array_equal(to_dense(ours), array)


@pytest.mark.parametrize("size", [3, SHORT + 1])
@pytest.mark.parametrize("entry", [-2.0, 2.0, -np.inf, np.nan])
def test_the_measures_of_a_vector_see_every_entry(size, entry):
    vector = np.ones(size)
    vector[size // 2] = entry
    assert_array_equal(largest(vector), abs(entry))
    assert is_finite(vector) == np.isfinite(entry)


@given(SEEDS)
def test_a_sparse_matrix_acts_like_its_array(seed):
    rng = np.random.default_rng(seed)
    array, x, y = scattered(rng, (4, 6)), rng.normal(size=6), rng.normal(size=4)
    matrix = from_scipy(sparse.csc_array(array))
    assert_allclose(matrix @ x, array @ x)
    assert_allclose(y @ matrix, y @ array)
    assert_array_equal(row_sizes(matrix), np.abs(array).max(axis=1))
    assert_array_equal(to_dense(scale_rows(matrix, y)), y[:, None] * array)
