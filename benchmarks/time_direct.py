"""Time the direct solvers on the workloads."""

import ctypes
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array, vstack

from cases import Case, Values
from exact import as_vector
from processes import Figures, peak_memory, timed
from time_petsc import System, assemble_load
from workloads import BLOCK, SOLVES, change_locally, flow, loads_of, typical, wells

COMM = MPI.COMM_WORLD


class Mumps:
    """MUMPS's Cholesky factorization. Several loads or solutions are the rows of an array."""

    def __init__(self, system: System) -> None:
        self.system = system
        self._ksp = system.solver("mumps")

    def _as_columns(self, rows: Values) -> PETSc.Mat:
        sizes = ((self.system.case.owned, None), (None, len(rows)))
        return PETSc.Mat().createDense(sizes, array=rows.T, comm=COMM)

    def solve(self, loads: Values) -> Values:
        solutions = np.empty(loads.shape)
        if len(loads) == 1:
            self._ksp.solve(as_vector(loads[0]), as_vector(solutions[0]))
        else:
            self._ksp.matSolve(self._as_columns(loads), self._as_columns(solutions))
        return solutions

    def responses(self, loads: csr_array, outputs: csr_array) -> Values:
        """Return [output, load] for sparse columns, which MUMPS takes as rows on rank 0."""
        pieces = COMM.gather(loads.tocsc())
        rows = csr_array(vstack(pieces).T) if pieces else csr_array((0, 0))
        sizes = ((rows.shape[0], loads.shape[1]), (rows.shape[1], self.system.case.dofs))
        arrays = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
        transposed = PETSc.Mat().createAIJ(sizes, csr=arrays, comm=COMM)
        solutions = np.empty(loads.shape[::-1])
        factor = self._ksp.pc.getFactorMatrix()
        factor.matSolve(PETSc.Mat().createTranspose(transposed), self._as_columns(solutions))
        return _read(outputs, solutions)

    def refactor(self) -> None:
        """Assemble and factor again, with the symbolic analysis kept."""
        self.system.assemble()
        self._ksp.setUp()


class Pardiso:
    """MKL's PARDISO, on one rank. It is called directly: `pypardiso.spsolve` hashes the matrix.

    Given some dofs, it orders them last and solves only for those: its partial solve.
    """

    def __init__(self, system: System, ordering: str, dofs: Any = None) -> None:
        import pypardiso

        self.system = system
        self._library = pypardiso.ps.libmkl
        starts, columns, values = system.matrix.getValuesCSR()
        rows = np.repeat(np.arange(len(starts) - 1, dtype=columns.dtype), np.diff(starts))
        self._is_upper = columns >= rows
        kept = np.append(0, np.cumsum(self._is_upper)).astype(np.int32)
        self._upper = [values[self._is_upper], kept[starts], columns[self._is_upper]]
        self._handle = np.zeros(64, np.int64)
        self._wanted = np.zeros(system.case.dofs, np.int32)
        self._settings = np.zeros(64, np.int32)  # iparm, from 0. Zero means no refinement
        self._settings[0] = 1  # these settings, not the defaults
        self._settings[1] = {"mindeg": 0, "metis": 2}[ordering]
        self._settings[34] = 1  # indices count from 0
        if dofs is not None:
            self._settings[30] = self._wanted[dofs] = 1
        self._call(12, np.zeros((1, 1)))

    def _call(self, phase: int, loads: Values) -> Values:
        solutions = np.empty(loads.shape)
        error = np.zeros(1, np.int32)
        # One factor of a positive definite matrix, and nothing printed.
        arguments: list[Any] = [self._handle, 1, 1, 2, phase, len(self._wanted), *self._upper]
        arguments += [self._wanted, len(loads), self._settings, 0, loads, solutions, error]
        arrays = [np.array(each, np.int32) if type(each) is int else each for each in arguments]
        pointers = [ctypes.POINTER(np.ctypeslib.as_ctypes_type(each.dtype)) for each in arrays]
        self._library.pardiso(*(a.ctypes.data_as(p) for a, p in zip(arrays, pointers, strict=True)))
        if error[0]:
            raise RuntimeError(f"PARDISO failed in phase {phase}, with error {error[0]}.")
        return solutions

    def solve(self, loads: Values) -> Values:
        return self._call(33, loads)

    def responses(self, loads: csr_array, outputs: csr_array) -> Values:
        return _read(outputs, self.solve(loads.T.toarray(order="C")))

    def refactor(self) -> None:
        self.system.assemble()
        self._upper[0] = self.system.matrix.getValuesCSR()[2][self._is_upper]
        self._call(22, np.zeros((1, 1)))


def _read(outputs: csr_array, solutions: Values) -> Values:
    touched = np.flatnonzero(np.diff(outputs.indptr))
    return COMM.allreduce(outputs[touched].T @ solutions[:, touched].T)


def _factor(peer: str, case: Case) -> Mumps | Pardiso:
    system = System(case)
    return Mumps(system) if peer.startswith("mumps") else Pardiso(system, peer.partition("-")[2])


def workloads(peer: str, name: str, size: int, spe10: str | None, only: list[str]) -> Figures:
    """Return the figure of each workload, for a peer such as `mumps-amf` or `pardiso-metis`."""
    case = flow(name, size, spe10)
    set_up, solver = timed(lambda: _factor(peer, case))
    assembly, load = timed(lambda: assemble_load(case)[None])
    figures = {"first": set_up + assembly + timed(lambda: solver.solve(load))[0]}
    figures["memory"] = peak_memory()
    for workload in filter(only.__contains__, SOLVES):
        loads = loads_of(workload, case)
        figures[workload] = typical(partial(solver.solve, loads))[0] / len(loads)
    if "responses" in only:
        outputs = wells(case)
        reader = solver
        if peer == "pardiso-metis":
            reader = Pardiso(solver.system, "metis", outputs.nonzero()[0])
        seconds, _ = timed(lambda: reader.responses(outputs[:, :BLOCK], outputs))
        figures["responses"] = seconds / BLOCK
    if "update" in only:
        change_locally(case)
        figures["update"] = timed(solver.refactor)[0] + timed(lambda: solver.solve(load))[0]
    return figures
