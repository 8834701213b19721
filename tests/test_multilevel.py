"""The multilevel preconditioner, on bilinear elements with channels that are made here."""

from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
import pytest
from petsc4py import PETSc
from scipy.sparse import csr_array
from scipy.sparse.linalg import spsolve

from dolfinx_acms._algebra import multilevel
from dolfinx_acms._base.errors import ConvergenceError
from dolfinx_acms._base.temporary import temporary
from dolfinx_acms._parallel.team import team_of

WORLD = MPI.COMM_WORLD
STIFFNESS = np.array([[1.0, -1.0], [-1.0, 1.0]])
MASS = np.array([[2.0, 1.0], [1.0, 2.0]]) / 6
CELL = np.kron(STIFFNESS, MASS) + np.kron(MASS, STIFFNESS)
WIDTH = 2  # cells along the side of an element


def channels(cells, contrast):
    """Return a field with straight floating channels, as many per area at every size."""
    rng = np.random.default_rng(0)
    field = np.ones((cells, cells))
    for number in range(cells**2 // 100):
        across, along = rng.integers(1, cells - 1, 2)
        (field if number % 2 else field.T)[across, along : along + 12] = contrast
    return field


def squares(field):
    """Return the nodes and the matrix of each square of cells, the nodes in a random order."""
    rng = np.random.default_rng(1)
    nodes = np.arange((len(field) + 1) ** 2).reshape(len(field) + 1, -1)
    local = np.arange((WIDTH + 1) ** 2).reshape(WIDTH + 1, -1)
    elements = []
    for y, x in WIDTH * np.argwhere(field[::WIDTH, ::WIDTH]):
        square = np.zeros((local.size, local.size))
        for j, i in np.ndindex(WIDTH, WIDTH):
            corners = local[j : j + 2, i : i + 2].ravel()
            square[np.ix_(corners, corners)] += field[y + j, x + i] * CELL
        rows = nodes[y : y + WIDTH + 1, x : x + WIDTH + 1].ravel()
        order = rng.permutation(local.size)
        elements.append((rows[order], square[np.ix_(order, order)]))
    return elements


def scaled_problem(elements, pins):
    """Return the elements, and their sum plus a diagonal, scaled to a unit diagonal."""
    diagonal = pins.copy()
    for rows, square in elements:
        diagonal[rows] += square.diagonal()
    scale = diagonal**-0.5
    elements = [(rows, square * np.outer(scale[rows], scale[rows])) for rows, square in elements]
    pinned = np.flatnonzero(pins)
    i = np.concatenate([pinned, *(np.repeat(rows, len(rows)) for rows, _ in elements)])
    j = np.concatenate([pinned, *(np.tile(rows, len(rows)) for rows, _ in elements)])
    values = np.concatenate([(pins / diagonal)[pinned], *(each.ravel() for _, each in elements)])
    return elements, csr_array((values, (i, j)))


def channel_problem(cells, contrast):
    """Return a problem that only a pin at one corner keeps from being singular."""
    pins = np.zeros((cells + 1) ** 2)
    pins[0] = 1.0
    return scaled_problem(squares(channels(cells, contrast)), pins)


def share(count, ranks):
    """Return this rank's slice, where only the first `ranks` get any."""
    return slice(*(min(rank, ranks) * count // ranks for rank in (WORLD.rank, WORLD.rank + 1)))


@contextmanager
def multilevel_cg(elements, matrix, row_ranks=WORLD.size, element_ranks=WORLD.size):
    team = team_of(WORLD)
    rows = matrix[share(matrix.shape[0], row_ranks)]
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    sizes = (rows.shape, rows.shape)
    with temporary(PETSc.KSP().create(team.comm)) as ksp:
        with temporary(PETSc.Mat().createAIJ(sizes, csr=csr, comm=team.comm)) as operator:
            ksp.setOperators(operator)
            ksp.setType("cg")
            ksp.setNormType(PETSc.KSP.NormType.NATURAL)
            ksp.setTolerances(rtol=1e-8, max_it=100)
            mine = elements[share(len(elements), element_ranks)]
            with team.guard():
                multilevel.set_up_multilevel(ksp.getPC(), team, operator, mine)
        ksp.setUp()
        yield ksp


def applied(method, ksp, vector):
    """Return the whole result of a PETSc method that takes one vector and fills another."""
    x, b = ksp.getOperators()[0].createVecs()
    with temporary(x), temporary(b):
        b.array[:] = vector[slice(*b.getOwnershipRange())]
        method(b, x)
        return np.concatenate(WORLD.allgather(x.array_r))


def iterations(ksp, matrix):
    """Solve for a known vector, check the error in energy, and count the iterations."""
    exact = np.random.default_rng(2).standard_normal(matrix.shape[0])
    error = applied(ksp.solve, ksp, matrix @ exact) - exact
    assert ksp.getConvergedReason() > 0
    assert error @ matrix @ error < 1e-7**2 * (exact @ matrix @ exact)
    return ksp.getIterationNumber()


def level_sizes(ksp):
    pc = ksp.getPC()
    smoothers = [pc.getMGSmoother(level) for level in range(pc.getMGLevels())]
    return [smoother.getOperators()[0].getSize()[0] for smoother in smoothers]


@pytest.fixture
def many_levels(monkeypatch):
    monkeypatch.setattr(multilevel, "_FACTORED_ROWS", 4)


@pytest.mark.ranks(2, 3)
def test_iterations_hardly_grow_with_contrast_or_size(many_levels):
    counts = {}
    for cells in (32, 80):
        for contrast in (1e2, 1e8):
            elements, matrix = channel_problem(cells, contrast)
            with multilevel_cg(elements, matrix) as ksp:
                counts[cells, contrast] = iterations(ksp, matrix)
                sizes = level_sizes(ksp)
            assert len(sizes) >= 3
            assert sum(sizes[:-1]) < 0.15 * sizes[-1]
    assert max(counts.values()) <= 1.5 * min(counts.values())
    assert max(counts.values()) <= 30


@pytest.mark.ranks(2)
def test_the_cycle_is_symmetric_and_close_to_the_inverse_in_every_direction(many_levels):
    elements, matrix = channel_problem(22, 1e8)
    root = np.linalg.cholesky(matrix.toarray())
    with multilevel_cg(elements, matrix) as ksp:
        assert len(level_sizes(ksp)) >= 3
        product = np.array([applied(ksp.getPC().apply, ksp, column) for column in root.T]) @ root
    assert np.abs(product - product.T).max() < 1e-4
    eigenvalues = np.linalg.eigvalsh(product)
    assert eigenvalues[0] > 0.1
    assert eigenvalues[-1] < 1 + 1e-4


@pytest.mark.ranks(2, 3)
def test_a_load_on_floating_channels_gives_the_direct_solution():
    elements, matrix = channel_problem(40, 1e4)
    load = np.ones(matrix.shape[0])
    with multilevel_cg(elements, matrix) as ksp:
        solution = applied(ksp.solve, ksp, load)
    np.testing.assert_allclose(solution, spsolve(matrix, load), rtol=1e-5)


@pytest.mark.parametrize("idle", ["row_ranks", "element_ranks"])
@pytest.mark.ranks(2, 3)
def test_a_rank_may_have_no_rows_or_no_elements(many_levels, idle):
    elements, matrix = channel_problem(24, 1e8)
    with multilevel_cg(elements, matrix, **{idle: max(WORLD.size - 1, 1)}) as ksp:
        assert iterations(ksp, matrix) <= 30


@pytest.mark.ranks(2, 3)
def test_elements_may_be_empty_and_rows_may_be_in_none():
    elements = squares(channels(24, 1e8))
    elements[::50] = [(np.empty(0, int), np.empty((0, 0)))] * len(elements[::50])
    pins = np.zeros(25**2 + 3)
    pins[np.setdiff1d(np.arange(len(pins)), np.concatenate([rows for rows, _ in elements]))] = 1.0
    pins[300] = 1.0
    elements, matrix = scaled_problem(elements, pins)
    with multilevel_cg(elements, matrix) as ksp:
        assert iterations(ksp, matrix) <= 30


@pytest.mark.ranks(2, 3)
def test_a_matrix_that_cannot_be_coarsened_is_factored():
    elements, matrix = scaled_problem([(np.array([i]), np.eye(1)) for i in range(5)], np.zeros(5))
    with multilevel_cg(elements, matrix) as ksp:
        assert ksp.getPC().getType() != "mg"
        assert iterations(ksp, matrix) == 1


@pytest.mark.ranks(2, 3)
def test_an_indefinite_element_is_refused_on_all_ranks():
    elements = squares(np.ones((12, 12)))
    rows, square = elements[-1]
    elements[-1] = (rows, square + 10 * (1 - np.eye(len(rows))))
    elements, matrix = scaled_problem(elements, np.ones(13**2))
    with pytest.raises(ConvergenceError, match="semidefinite"), multilevel_cg(elements, matrix):
        pass
