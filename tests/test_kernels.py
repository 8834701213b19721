"""The compiled kernels against dense NumPy, without a mesh."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.sparse import csr_array, random_array
from scipy.sparse.csgraph import connected_components

from dolfinx_acms._algebra.blocks import BlockRows
from dolfinx_acms._base.indexing import bounds_of, incidence, ranges, unique_rows
from dolfinx_acms._decomposition.ordering import order_interior
from dolfinx_acms._kernels import dense, multifrontal, packed, patch, sparse, tiles
from dolfinx_acms._kernels.complements import complement_each
from dolfinx_acms._operator.interior import Workspace, factor_interior, schur_block


def gram(rng, size, rank=None):
    factor = rng.standard_normal((size, rank or 2 * size))
    return factor @ factor.T


def complement(matrix, kept):
    rest = np.delete(np.arange(len(matrix)), kept)
    coupling = matrix[np.ix_(kept, rest)]
    inverse = np.linalg.pinv(matrix[np.ix_(rest, rest)], 1e-10)
    return matrix[np.ix_(kept, kept)] - coupling @ inverse @ coupling.T


def graph_matrix(rng, size, density):
    """A definite matrix on a random graph, which may be in several pieces."""
    weights = random_array((size, size), density=density, random_state=rng).toarray()
    weights += weights.T
    return csr_array(np.diag(2 * weights.sum(axis=1) + 0.1) - weights)


@pytest.mark.parametrize("pivots", [1, 15, 16, 17, 40])
def test_elimination_leaves_the_schur_complement(pivots):
    matrix = gram(np.random.default_rng(pivots), 50)
    work = matrix.copy()
    assert dense.eliminate(work, matrix.diagonal()[:pivots].copy()) == np.inf
    expected = complement(matrix, np.arange(pivots, 50))
    np.testing.assert_allclose(np.triu(work[pivots:, pivots:]), np.triu(expected), atol=1e-10)


def test_elimination_reports_a_negative_pivot():
    assert dense.eliminate(np.array([[1.0, 2.0], [2.0, 1.0]]), np.ones(2)) == -3.0


@pytest.mark.parametrize("singular", [False, True])
def test_each_group_gets_its_own_complement(singular):
    matrix, bounds = gram(np.random.default_rng(0), 40), np.array([0, 3, 4, 21, 30, 36])
    if singular:  # unknown 5 repeats unknown 4, so neither of them can be eliminated last
        matrix[5], matrix[:, 5] = matrix[4], matrix[4]
        matrix[5, 5] = matrix[4, 4]
    work = matrix[:36].copy()
    complement_each(work, bounds, matrix.diagonal().copy())
    for start, stop in pairwise(bounds):
        kept = np.r_[start:stop, 36:40]
        expected = complement(matrix, kept)[: stop - start]
        np.testing.assert_allclose(np.triu(work[start:stop, kept]), np.triu(expected), atol=1e-9)


@pytest.mark.parametrize(
    ("size", "density", "on_rim", "keeps_schur"),
    [
        (9, 0.3, 7, False),
        (120, 0.004, 7, True),
        (200, 0.01, 7, True),
        (150, 0.2, 7, True),
        (200, 0.03, 140, False),
        (30, 0.1, 30, False),
    ],
)
def test_a_sparse_factor_condenses_and_extends_as_a_dense_solve_does(
    size, density, on_rim, keeps_schur
):
    rng = np.random.default_rng(size)
    matrix = graph_matrix(rng, size, density)
    full, rim = matrix.toarray(), rng.permutation(size)[:on_rim]
    inside = np.delete(np.arange(size), rim)
    ordering = order_interior(matrix, rim, np.array([0, 2, 5]))
    factor, _ = factor_interior(matrix, rim, ordering, Workspace([ordering]))
    assert ordering.keeps_schur == keeps_schur
    schur = schur_block(matrix, rim, ordering)
    np.testing.assert_allclose(schur, complement(full, rim), atol=1e-12)

    for count in (1, 2, 9):
        loads = rng.standard_normal((size, count))
        np.testing.assert_allclose(factor.apply_schur(loads[rim]), schur @ loads[rim])
        x = loads.copy()
        energies = factor.forward(x)
        bubbles = np.linalg.solve(full[np.ix_(inside, inside)], loads[inside])
        np.testing.assert_allclose(energies, np.sum(bubbles * loads[inside], axis=0))
        np.testing.assert_allclose(factor.bubble_weights(x).T @ x, bubbles.T @ loads[inside])
        x[rim] = np.linalg.solve(schur, x[rim])
        factor.backward(x)
        np.testing.assert_allclose(x, np.linalg.solve(full, loads), atol=1e-10)


@pytest.mark.parametrize("count", [1, 5, 40])
def test_a_packed_matrix_acts_as_the_full_one(count):
    rng = np.random.default_rng(count)
    matrix, x = gram(rng, 37), rng.standard_normal((37, count))
    product = packed.multiply(packed.pack(np.triu(matrix)), x)
    np.testing.assert_allclose(product, matrix @ x, atol=1e-11)


@pytest.mark.parametrize("upper", [False, True])
@pytest.mark.parametrize(
    "shape", [(1, 1, 1), (3, 0, 5), (0, 4, 4), (8, 9, 24), (13, 130, 31), (270, 17, 300)]
)
def test_a_product_by_tiles_changes_its_block_alone(shape, upper):
    rows, depth, columns = shape
    rng = np.random.default_rng(rows)
    a, b = rng.standard_normal((depth, rows)).T, rng.standard_normal((depth, columns + 3))[:, 3:]
    whole = rng.standard_normal((rows + 2, columns + 2))
    expected = whole.copy()
    expected[1:-1, 1:-1] -= 2 * a @ b
    tiles.add_product(whole[1:-1, 1:-1], -2.0, a, b, upper)
    if upper:
        whole[1:-1, 1:-1], expected[1:-1, 1:-1] = np.triu([whole[1:-1, 1:-1], expected[1:-1, 1:-1]])
    np.testing.assert_allclose(whole, expected, atol=1e-11)


@pytest.mark.parametrize("seed", range(5))
def test_a_patch_is_solved_as_the_sum_of_its_members_is(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 20, 14)
    of_member = [np.sort(rng.permutation(14)[:3]) for _ in range(9)]
    blocks = [gram(rng, sizes[parts].sum()) for parts in of_member]
    first, whole = bounds_of(sizes), np.zeros((sizes.sum(), sizes.sum()))
    for parts, block in zip(of_member, blocks, strict=True):
        unknowns = ranges(first[parts], sizes[parts])
        whole[np.ix_(unknowns, unknowns)] += block
    edges = np.unique(of_member)[1:]
    unknowns = ranges(first[edges], sizes[edges])

    indptr, parts = np.arange(0, 28, 3, dtype=np.int32), np.concatenate(of_member).astype(np.int32)
    layout = (edges, np.arange(9, dtype=np.int32), indptr, parts, sizes)
    *shape, corners, strides = patch.analyse(*layout)
    values = np.zeros(multifrontal.count_entries(*shape[:2]))
    for own, block in zip(of_member, blocks, strict=True):
        patch.load(edges, own.astype(np.int32), sizes, corners, strides, block, values)
    multifrontal.factor(*shape, values, len(shape[0]))
    loads = patch.embed(edges, edges[2:3], sizes, rng.standard_normal((sizes[edges[2]], 5)))
    solutions = loads.copy()
    multifrontal.solve(multifrontal.Fronts(*shape, values), solutions)
    assert loads.any()
    np.testing.assert_allclose(whole[np.ix_(unknowns, unknowns)] @ solutions, loads, atol=1e-11)


def test_block_rows_act_as_the_matrix_that_was_added_to_them():
    rng = np.random.default_rng(0)
    heights, marks = np.array([2, 0, 3, 1, 4]), rng.random((5, 9)) < 0.5
    full = rng.standard_normal((10, 9)) * np.repeat(marks, heights, axis=0)
    matrix = BlockRows(heights, incidence(*np.nonzero(marks), marks.shape))
    for group, (start, stop) in enumerate(pairwise(bounds_of(heights))):
        columns = np.flatnonzero(marks[group])
        matrix.add(group, columns, full[start:stop, columns].copy())
    for count in (1, 3):
        x, y = rng.standard_normal((9, count)), rng.standard_normal((10, count))
        np.testing.assert_allclose(matrix.multiply(x), full @ x)
        np.testing.assert_allclose(matrix.multiply_transposed(y), full.T @ y)
    columns, rows = matrix.gather(np.array([0, 4]))
    assert columns.tolist() == np.flatnonzero(marks[0] | marks[4]).tolist()
    np.testing.assert_array_equal(rows, full[np.r_[0:2, 6:10]][:, columns])


def test_a_zero_is_dropped_only_with_its_mirror_image():
    data = np.array([1.0, 0.0, 0.0, 1e-17, 1.0, 2.0, 0.0, 2.0, 1.0])
    indptr, indices = np.arange(0, 10, 3, dtype=np.int32), np.tile(np.arange(3, dtype=np.int32), 3)
    _, kept, values = sparse.drop_zeros(indptr, indices, data)
    assert kept.tolist() == [0, 1, 0, 1, 2, 1, 2]
    assert values.tolist() == [1.0, 0.0, 1e-17, 1.0, 2.0, 2.0, 1.0]


def test_pieces_are_connected_by_entries_that_are_not_zero():
    matrix = graph_matrix(np.random.default_rng(1), 60, 0.03)
    matrix.data[(matrix.data < -0.6)] = 0.0
    labels = np.full(60, sparse.UNSEEN, np.int32)
    sparse.label_pieces(matrix.indptr, matrix.indices, matrix.data, labels, np.empty_like(labels))
    count, expected = connected_components(matrix.toarray())
    assert count > connected_components(matrix)[0]
    np.testing.assert_array_equal(labels, expected)


def test_unique_rows_are_those_of_numpy():
    table = np.random.default_rng(0).integers(-1, 2, (60, 3))
    rows, numbers = unique_rows(table)
    np.testing.assert_array_equal(rows, np.unique(table, axis=0))
    np.testing.assert_array_equal(rows[numbers], table)
