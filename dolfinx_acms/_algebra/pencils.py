"""The local eigenproblems A x = lambda B x, with A symmetric and B definite, solved by SLEPc."""

import ctypes
import functools

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array
from slepc4py import SLEPc

from dolfinx_acms._algebra.assembly import petsc_csr
from dolfinx_acms._base.errors import ConvergenceError
from dolfinx_acms._base.temporary import temporary
from dolfinx_acms._base.types import Reals
from dolfinx_acms._kernels import dense, packed
from dolfinx_acms._kernels.products import product
from dolfinx_acms._kernels.tridiagonal import tridiagonalize

_DENSE_SIZE = 150  # up to here all eigenpairs cost less than setting up a sparse solver
_MRRR = 1  # SLEPc's number for the tridiagonal solver that takes n^2 steps, and no BLAS
_TOLERANCE = 1e-12


class DensePencils:
    """SLEPc's dense solvers, for many problems of up to `size` rows. Use it in a `with`."""

    def __init__(self, size: int) -> None:
        self._general = _dense_solver(SLEPc.DS.Type.GHEP, size)
        self._tridiagonal = _dense_solver(SLEPc.DS.Type.HEP, size)
        self._tridiagonal.setMethod(_MRRR)

    def __enter__(self) -> "DensePencils":
        return self

    def __exit__(self, *_: object) -> None:
        self._general.destroy()
        self._tridiagonal.destroy()

    def solve(self, a: Reals, b: Reals) -> tuple[Reals, Reals]:
        """Return the eigenvalues, ascending, and the B-orthonormal eigenvectors as rows."""
        return _eigenpairs(self._general, SLEPc.DS.StateType.RAW, [a, b])

    def solve_reduced(self, reduced: Reals) -> tuple[Reals, Reals]:
        """Do the same for a pencil from `reduce_pencil`."""
        size = len(reduced)
        state = SLEPc.DS.StateType.INTERMEDIATE
        eigenvalues, vectors = _eigenpairs(self._tridiagonal, state, [reduced[:, :size].T])
        return eigenvalues, product(vectors, reduced[:, size:])


def reduce_pencil(a: Reals, factor: Reals) -> Reals:
    """Return [T, R], where T = R A R' is tridiagonal and R B R' = I, from B's `dense` factor.

    Only the diagonal of T and the one above it are set. Threads may call this.
    """
    size = len(a)
    half = a.copy()
    dense.forward(factor, half)
    reduced = np.zeros((size, 2 * size))
    reduced[:, :size] = half.T
    reduced.flat[size :: 2 * size + 1] = 1.0
    dense.forward(factor, reduced)
    packed.mirror(reduced)
    tridiagonalize(reduced, np.empty((3, 2 * size)))
    return reduced


def _dense_solver(kind: SLEPc.DS.Type, size: int) -> SLEPc.DS:
    solver = SLEPc.DS().create(PETSc.COMM_SELF)
    solver.setType(kind)
    solver.allocate(max(size, 1))
    return solver


def _eigenpairs(solver: SLEPc.DS, state: int, matrices: list[Reals]) -> tuple[Reals, Reals]:
    size = len(matrices[0])
    names = SLEPc.DS.MatType
    if size == 0:
        return np.empty(0), np.empty((0, 0))
    solver.setDimensions(size, 0, 0)
    for name, values in zip((names.A, names.B), matrices, strict=False):
        matrix = solver.getMat(name)
        matrix.getDenseArray()[:] = values
        solver.restoreMat(name, matrix)
    solver.setState(state)
    try:
        eigenvalues = _eigenvalues(solver)[:size]
    except PETSc.Error as error:
        raise ConvergenceError(f"SLEPc failed on a local eigenproblem: {error}") from error
    matrix = solver.getMat(names.Q)
    order = np.argsort(eigenvalues)
    vectors = matrix.getDenseArray().T[order]
    solver.restoreMat(names.Q, matrix)
    return eigenvalues[order], vectors


def _eigenvalues(solver: SLEPc.DS) -> Reals:
    """Run a dense solver. Unlike slepc4py, ctypes lets the other threads work meanwhile."""
    real, imaginary = np.empty((2, solver.getLeadingDimension()))
    pointers = map(ctypes.c_void_p, (solver.handle, real.ctypes.data, imaginary.ctypes.data))
    if code := _slepc_library().DSSolve(*pointers):
        raise PETSc.Error(code)
    return real


@functools.cache
def _slepc_library() -> ctypes.CDLL:
    """Return the C functions of the very SLEPc that slepc4py is linked to."""
    return ctypes.CDLL(SLEPc.__file__)


def eigenpairs_below_one(a: csr_array, b: csr_array) -> tuple[Reals, Reals]:
    """Return all eigenvalues below 1, of a semidefinite A, and B-orthonormal vectors as rows."""
    if a.shape[0] <= _DENSE_SIZE:
        with DensePencils(a.shape[0]) as pencils:
            eigenvalues, vectors = pencils.solve(a.toarray(), b.toarray())
        is_below = eigenvalues < 1
        return eigenvalues[is_below], vectors[is_below]
    # PETSc's test for a zero pivot is absolute, so the pencil is scaled to a unit diagonal.
    scale = 1 / np.sqrt(a.diagonal() + b.diagonal())
    scaled_a = csr_array(a * scale * scale[:, None])
    scaled_b = csr_array(b * scale * scale[:, None])
    eigenvalues, vectors = _slice_spectrum(scaled_a, scaled_b)
    return eigenvalues, vectors * scale


def _slice_spectrum(a: csr_array, b: csr_array) -> tuple[Reals, Reals]:
    """Find the eigenpairs in (-1, 1). SLEPc counts them by inertia, so that none is missed."""
    with (
        temporary(_sequential(a)) as petsc_a,
        temporary(_sequential(b)) as petsc_b,
        temporary(SLEPc.EPS().create(PETSc.COMM_SELF)) as solver,
        temporary(petsc_a.createVecRight()) as vector,
    ):
        solver.setOperators(petsc_a, petsc_b)
        _set_up_slicing(solver)
        try:
            solver.solve()
        except PETSc.Error as error:
            raise ConvergenceError(f"SLEPc failed on the spectral bubbles: {error}") from error
        if solver.getConvergedReason() < 0:
            raise ConvergenceError("SLEPc did not find all spectral bubbles. Use a larger target.")
        count = solver.getConverged()
        eigenvalues = np.empty(count)
        vectors = np.empty((count, a.shape[0]))
        for i in range(count):
            eigenvalues[i] = solver.getEigenpair(i, vector).real
            vectors[i] = vector.array_r / np.sqrt(vector.array_r @ (b @ vector.array_r))
        return eigenvalues, vectors


def _set_up_slicing(solver: SLEPc.EPS) -> None:
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.ALL)
    solver.setInterval(-1.0, 1.0)
    solver.setTolerances(_TOLERANCE)
    transform = solver.getST()
    transform.setType(SLEPc.ST.Type.SINVERT)
    transform.getKSP().setType("preonly")
    transform.getKSP().getPC().setType("cholesky")
    transform.getKSP().getPC().setFactorOrdering("nd")


def _sequential(matrix: csr_array) -> PETSc.Mat:
    result = PETSc.Mat().createAIJ(matrix.shape, csr=petsc_csr(matrix), comm=PETSc.COMM_SELF)
    result.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return result
