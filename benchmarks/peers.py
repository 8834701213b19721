"""The other solvers, each in its best mode. Each assembles and sets up when it is made."""

import ctypes
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy.sparse import csr_array, csr_matrix, vstack

from flows import COMM, Flow, Values

_MUMPS_ORDERINGS = {"amf": 2, "scotch": 3, "metis": 5}
_PARDISO_ORDERINGS = {"mindeg": 0, "metis": 2, "partial": 2}
_MOST_ITERATIONS = 200


class Peer:
    """What all start from: DOLFINx's matrix, and the load f = 1."""

    def __init__(self, flow: Flow, form: ufl.Form | None = None) -> None:
        self.flow = flow
        self._form = fem.form(flow.a if form is None else form)
        self.matrix = flow.matrix(self._form)
        self.matrix.setOption(PETSc.Mat.Option.SPD, True)
        self.first_load = flow.load()

    def _assemble_again(self) -> None:
        self.matrix.zeroEntries()
        self.flow.assemble(self.matrix, self._form)

    def _upper_triangle(self) -> csr_array:
        """Return the upper triangle of the matrix, on one rank."""
        starts, columns, values = self.matrix.getValuesCSR()
        rows = np.repeat(np.arange(len(starts) - 1, dtype=columns.dtype), np.diff(starts))
        self._is_upper = columns >= rows
        kept = np.append(0, np.cumsum(self._is_upper)).astype(np.int32)
        return csr_array((values[self._is_upper], columns[self._is_upper], kept[starts]))


class Direct(Peer, ABC):
    """A factorization."""

    @abstractmethod
    def solve(self, loads: Values) -> Values:
        """Return a row of owned values for each row of `loads`, solved as one block."""

    def responses(self, loads: csr_array, outputs: csr_array) -> Values:
        """Return [output, load], for sparse columns."""
        return read(outputs, self.solve(loads.T.toarray(order="C")))

    def refactor(self) -> None:
        """Assemble and factor again, with the symbolic analysis kept."""
        raise NotImplementedError


def read(outputs: csr_array, solutions: Values) -> Values:
    """Apply sparse columns to rows of owned values, and return [output, solution]."""
    touched = np.flatnonzero(np.diff(outputs.indptr))
    return COMM.allreduce(outputs[touched].T @ solutions[:, touched].T)


class PetscCholesky(Direct):
    """A factorization by a package that PETSc was built with."""

    def __init__(self, flow: Flow, package: str, form: ufl.Form | None = None) -> None:
        super().__init__(flow, form)
        self._ksp = PETSc.KSP().create(COMM)
        self._ksp.setOperators(self.matrix)
        self._ksp.setType("preonly")
        self._ksp.setErrorIfNotConverged(True)
        self._ksp.pc.setType("cholesky")
        self._ksp.pc.setFactorSolverType(package)
        self._configure()
        self._ksp.setUp()

    def _configure(self) -> None:
        """Set the package's options."""

    def _as_columns(self, rows: Values) -> PETSc.Mat:
        """Return a dense matrix that shares its memory with some rows."""
        sizes = ((self.flow.owned, self.flow.dofs), (None, len(rows)))
        return PETSc.Mat().createDense(sizes, array=rows.T, comm=COMM)

    def solve(self, loads: Values) -> Values:
        solutions = np.empty(loads.shape)
        if len(loads) == 1:
            self._ksp.solve(as_vector(loads[0]), as_vector(solutions[0]))
        else:
            self._ksp.matSolve(self._as_columns(loads), self._as_columns(solutions))
        return solutions

    def refactor(self) -> None:
        self._assemble_again()
        self._ksp.setUp()


def as_vector(values: Values) -> PETSc.Vec:
    """Return a vector that shares its memory with some owned values."""
    return PETSc.Vec().createWithArray(values, comm=COMM)


class Mumps(PetscCholesky):
    """MUMPS. Without an ordering it takes the one that is usually best."""

    def __init__(self, flow: Flow, ordering: str = "", form: ufl.Form | None = None) -> None:
        self._ordering = ordering or ("amf" if len(flow.cells) == 2 else "metis")
        super().__init__(flow, "mumps", form)

    def _configure(self) -> None:
        self._ksp.pc.setFactorSetUpSolverType()
        self._ksp.pc.getFactorMatrix().setMumpsIcntl(7, _MUMPS_ORDERINGS[self._ordering])

    def responses(self, loads: csr_array, outputs: csr_array) -> Values:
        """Use sparse right-hand sides, which MUMPS takes as rows on rank 0."""
        pieces = COMM.gather(loads.tocsc())
        rows = csr_array(vstack(pieces).T) if pieces else csr_array((0, 0))
        sizes = ((rows.shape[0], loads.shape[1]), (rows.shape[1], self.flow.dofs))
        arrays = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
        transposed = PETSc.Mat().createAIJ(sizes, csr=arrays, comm=COMM)
        solutions = np.empty(loads.shape[::-1])
        factor = self._ksp.pc.getFactorMatrix()
        factor.matSolve(PETSc.Mat().createTranspose(transposed), self._as_columns(solutions))
        return read(outputs, solutions)


class Pardiso(Direct):
    """MKL's PARDISO, called directly: `pypardiso`'s `solve` hashes and copies the matrix each time.

    Given `wells`, it orders their dofs last and solves only for those: its partial solve.
    """

    def __init__(self, flow: Flow, ordering: str, wells: csr_array | None = None) -> None:
        import pypardiso

        super().__init__(flow)
        self._library = pypardiso.ps.libmkl
        self._upper = self._upper_triangle()
        self._handle = np.zeros(64, np.int64)
        self._wanted = np.zeros(flow.dofs, np.int32)
        self._settings = np.zeros(64, np.int32)  # iparm, from 0. Zero means no refinement
        self._settings[0] = 1  # these settings, not the defaults
        self._settings[1] = _PARDISO_ORDERINGS[ordering]
        self._settings[34] = 1  # indices count from 0
        if wells is not None:
            self._settings[30] = 1
            self._wanted[np.diff(wells.indptr) > 0] = 1
        self._call(phase=12)

    def _call(self, phase: int, loads: Values | None = None) -> Values:
        def number(value: int) -> Any:
            return ctypes.byref(ctypes.c_int32(value))

        def array(values: Any) -> Any:
            return values.ctypes.data_as(ctypes.POINTER(np.ctypeslib.as_ctypes_type(values.dtype)))

        loads = np.zeros((1, 1)) if loads is None else loads
        solutions = np.empty(loads.shape)
        error = ctypes.c_int32()
        upper = self._upper
        self._library.pardiso(
            array(self._handle),
            number(1),  # factors to keep
            number(1),  # which of them
            number(2),  # symmetric positive definite
            number(phase),
            number(upper.shape[0]),
            array(upper.data),
            array(upper.indptr),
            array(upper.indices),
            array(self._wanted),
            number(len(loads)),
            array(self._settings),
            number(0),  # print nothing
            array(loads),
            array(solutions),
            ctypes.byref(error),
        )
        if error.value:
            raise RuntimeError(f"PARDISO failed in phase {phase}, with error {error.value}.")
        return solutions

    def solve(self, loads: Values) -> Values:
        return self._call(33, loads)

    def refactor(self) -> None:
        self._assemble_again()
        self._upper.data[:] = self.matrix.getValuesCSR()[2][self._is_upper]
        self._call(phase=22)

    def __del__(self) -> None:
        self._call(phase=-1)


class Cholmod(Direct):
    """CHOLMOD as CVXOPT ships it, for a PETSc that lacks it. It picks its own ordering."""

    def __init__(self, flow: Flow) -> None:
        import cvxopt.cholmod

        super().__init__(flow)
        self._cvxopt = cvxopt
        lower = self._upper_triangle().tocoo().T  # by columns, as CVXOPT stores it
        rows, columns = (cvxopt.matrix(i.astype(np.int64)) for i in (lower.row, lower.col))
        matrix = cvxopt.spmatrix(cvxopt.matrix(lower.data), rows, columns)
        self._factor = cvxopt.cholmod.symbolic(matrix)
        cvxopt.cholmod.numeric(matrix, self._factor)

    def solve(self, loads: Values) -> Values:
        x = self._cvxopt.matrix(loads.T)
        self._cvxopt.cholmod.solve(self._factor, x)
        return np.asarray(x).T


class Multigrid(Peer, ABC):
    """Conjugate gradients with one V-cycle of algebraic multigrid."""

    @abstractmethod
    def _cycle(self, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        """Apply the preconditioner."""

    def iterates(self, load: Values) -> Iterator[Values]:
        """Yield the solution after each iteration. The caller stops it, by the true error."""
        residual = as_vector(load.copy())
        x, z, direction, image = (as_vector(np.zeros(len(load))) for _ in range(4))
        previous = np.inf
        for _ in range(_MOST_ITERATIONS):
            self._cycle(residual, z)
            product = residual.dot(z)
            direction.aypx(product / previous, z)
            previous = product
            self.matrix.mult(direction, image)
            length = product / direction.dot(image)
            x.axpy(length, direction)
            residual.axpy(-length, image)
            yield x.array_r


class BoomerAmg(Multigrid):
    """hypre's BoomerAMG, with the strength threshold that its manual advises."""

    def __init__(self, flow: Flow) -> None:
        super().__init__(flow)
        self._pc = PETSc.PC().create(COMM)
        self._pc.setOptionsPrefix("peer_")
        self._pc.setOperators(self.matrix)
        self._pc.setType("hypre")
        threshold = 0.25 if len(flow.cells) == 2 else 0.5
        PETSc.Options("peer_")["pc_hypre_boomeramg_strong_threshold"] = threshold
        self._pc.setFromOptions()
        self._pc.setUp()

    def _cycle(self, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        self._pc.apply(residual, result)


class PyAmg(Multigrid):
    """PyAMG's Ruge-Stüben multigrid."""

    def __init__(self, flow: Flow) -> None:
        import pyamg

        super().__init__(flow)
        matrix = csr_matrix(self.matrix.getValuesCSR()[::-1])
        hierarchy = pyamg.ruge_stuben_solver(matrix, CF=("RS", {"second_pass": True}))
        self._preconditioner = hierarchy.aspreconditioner()

    def _cycle(self, residual: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array[:] = self._preconditioner @ residual.array_r


def make_peer(name: str, flow: Flow) -> Direct | Multigrid:
    """Set up a peer by name, such as `mumps-amf`."""
    package, _, ordering = name.partition("-")
    if package == "mumps":
        return Mumps(flow, ordering)
    if package == "pardiso":
        return Pardiso(flow, ordering or "metis")
    if package == "cholmod":
        in_petsc = PETSc.Sys.hasExternalPackage("suitesparse")
        return PetscCholesky(flow, "cholmod") if in_petsc else Cholmod(flow)
    if package == "boomeramg":
        return BoomerAmg(flow)
    if package == "pyamg":
        return PyAmg(flow)
    raise ValueError(f"There is no peer {name}")
