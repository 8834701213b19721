"""The rule of docs/loops.md for `target` and `rho`, against Lanczos on the fine matrices."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from scipy.sparse import csr_array
from scipy.sparse.linalg import eigsh
from ufl import TestFunction, TrialFunction, dx, grad, inner

import dolfinx_acms as acms
from channelled import channels

N = 128
ONE = np.ones((1, 1))
MEDIA = {  # stiffness and density
    "uniform": (ONE, ONE),
    "noise": (10 ** np.random.default_rng(0).uniform(0, 6, (32, 32)), ONE),
    "channels": (channels((N, N), 1e4), 10 ** np.random.default_rng(1).uniform(0, 3, (16, 16))),
}


def ten_lowest(matrices, free=slice(None)):
    for matrix in matrices:
        matrix.assemble()
    A, M = (csr_array(m.getValuesCSR()[::-1], shape=m.size)[free][:, free] for m in matrices)
    return np.sort(eigsh(A.tocsc(), 10, M.tocsc(), sigma=0, v0=np.ones(A.shape[0]))[0])


def excess(medium, factor):
    """Return reduced / fine - 1 for ten eigenvalues, with target = 1 / (factor sqrt(the tenth))."""
    square = mesh.create_unit_square(MPI.COMM_SELF, N, N)
    k, rho = (acms.cell_field(square, values) for values in MEDIA[medium])
    V = fem.functionspace(square, ("Lagrange", 1))
    stiffness = k * inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx
    mass = rho * TrialFunction(V) * TestFunction(V) * dx
    held = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    free = np.setdiff1d(np.arange((N + 1) ** 2), held)
    fine = ten_lowest([petsc.assemble_matrix(fem.form(form)) for form in (stiffness, mass)], free)

    target = 1 / (factor * np.sqrt(fine[-1]))
    bcs = [fem.dirichletbc(0.0, held, V)]
    W = acms.ACMSSpace(stiffness, bcs=bcs, bubbles="spectral", target=target, rho=rho)
    return ten_lowest([W.reduce(stiffness), W.reduce(mass)]) / fine - 1


@pytest.mark.parametrize("medium", MEDIA)
def test_the_rule_gives_ten_eigenvalues_within_one_percent_from_above(medium):
    found = excess(medium, factor=5)
    assert found.min() > -1e-8
    assert found.max() < 0.01
