"""PETSc's solvers for the distributed matrices of the method, with every failure raised."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from dolfinx_acms._algebra.assembly import petsc_matrix
from dolfinx_acms._base.errors import ConvergenceError
from dolfinx_acms._base.temporary import temporary
from dolfinx_acms._base.types import Reals
from dolfinx_acms._parallel.team import Team

_DIRECT = {"ksp_type": "preonly", "pc_type": "cholesky"}
_MUMPS = {
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_13": 1,  # no ScaLAPACK, which would not count negative pivots
    "mat_mumps_cntl_1": 0.0,  # no pivoting
}
_AMF, _METIS = 2, 5  # orderings; a MUMPS without METIS picks another
_LARGE = 10_000  # rows from which nested dissection pays: it halves the work for a large 3D model
_ITERATIVE = {"ksp_type": "cg", "ksp_rtol": 1e-12}
_COLUMNS_AT_ONCE = 128  # MUMPS gathers right-hand sides on one rank


@dataclass(frozen=True)
class SolverOptions:
    """PETSc options, and the prefix under which more may stand in PETSc's database."""

    values: dict[str, Any] = field(default_factory=dict)
    prefix: str | None = None

    @contextmanager
    def in_database(self, size: int) -> Iterator[str]:
        """Put the options, and defaults for the others, into the database for a while."""
        prefix = self.prefix or "dolfinx_acms_"
        database = PETSc.Options(prefix)
        values = {name.lstrip("-"): value for name, value in self.values.items()}
        kind = values.get("pc_type", database.getString("pc_type", "cholesky"))
        defaults: dict[str, Any] = dict(_DIRECT if kind in ("cholesky", "lu") else _ITERATIVE)
        if kind in ("cholesky", "lu") and PETSc.Sys.hasExternalPackage("mumps"):
            defaults |= _MUMPS | {"mat_mumps_icntl_7": _AMF if size < _LARGE else _METIS}
        values = {k: v for k, v in defaults.items() if not database.hasName(k)} | values
        before = {name: database.getString(name, "") for name in values if database.hasName(name)}
        try:
            for name, value in values.items():
                database[name] = value
            yield prefix
        finally:
            for name in values:
                database.delValue(name)
            for name, value in before.items():
                database[name] = value


class Solver:
    """A KSP for a symmetric matrix, scaled to a unit diagonal. Each rank gives some of its rows."""

    def __init__(self, team: Team, rows: csr_array, options: SolverOptions) -> None:
        self._team, self.size = team, int(rows.shape[1])
        self._owned = slice(*team.ranges(rows.shape[0])[team.rank : team.rank + 2])
        self.is_direct, self.is_singular, self.is_indefinite = True, False, False
        diagonal = np.abs(team.concatenate(rows.diagonal(self._owned.start)))
        self._scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        if self.size == 0:
            return
        data = rows.data * self._scale[rows.indices]
        data *= np.repeat(self._scale[self._owned], np.diff(rows.indptr))
        scaled = csr_array((data, rows.indices, rows.indptr), shape=rows.shape)
        with temporary(petsc_matrix(team, scaled, rows.shape[0])) as matrix:
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            self._x, self._b = matrix.createVecs()
            self._ksp = PETSc.KSP().create(team.comm)
            self._ksp.setOperators(matrix)
        with options.in_database(self.size) as prefix:
            self._set_up(prefix)

    def _set_up(self, prefix: str) -> None:
        ksp, pc = self._ksp, self._ksp.getPC()
        ksp.setOptionsPrefix(prefix)
        try:
            ksp.setFromOptions()
        except PETSc.Error as error:
            raise ValueError(f"PETSc does not accept petsc_options: {error}") from error
        with _failures():
            ksp.setUp()
            pc.setUpOnBlocks()
        self.is_direct = pc.getType() in ("cholesky", "lu")
        zero_pivot = PETSc.PC.FailedReason.FACTOR_NUMERIC_ZEROPIVOT
        self.is_singular = self._team.any(self.is_direct and pc.getFailedReason() == zero_pivot)
        if pc.getType() == "cholesky" and pc.getFactorSolverType() == "mumps":
            self.is_indefinite = pc.getFactorMatrix().getMumpsInfog(12) > 0

    def solve(self, partial: Reals) -> Reals:
        """Solve for the sum of all ranks' whole vectors, and return the whole solution to each."""
        solution = np.zeros(self.size)
        if self.size:
            self._b.array[:] = (self._team.sum(partial) * self._scale)[self._owned]
            with _failures():
                self._ksp.solve(self._b, self._x)
            solution[self._owned] = self._x.array_r
            self._check(solution)
        return self._team.sum(solution) * self._scale

    def solve_columns(self, columns: Reals) -> None:
        """Overwrite the owned rows of many right-hand sides with those of the solutions."""
        scale = self._scale[self._owned, None]
        for start in range(0, columns.shape[1] if self.size else 0, _COLUMNS_AT_ONCE):
            some = columns[:, start : start + _COLUMNS_AT_ONCE]
            sizes = ((len(some), self.size), (None, some.shape[1]))
            self._team.agree()
            with temporary(PETSc.Mat().createDense(sizes, comm=self._team.comm)) as b:
                b.setUp()
                b.getDenseArray()[:] = some * scale
                b.assemble()
                with temporary(b.duplicate()) as x, _failures():
                    self._ksp.matSolve(b, x)
                    some[:] = x.getDenseArray() * scale
            self._check(some)

    def _check(self, solution: Reals) -> None:
        reason = self._ksp.getConvergedReason()
        if reason < 0 or not np.isfinite(solution).all():
            names = {
                value: name
                for name, value in vars(PETSc.KSP.ConvergedReason).items()
                if name.isupper()
            }
            raise ConvergenceError(
                f"The coarse solver failed ({names[reason] if reason < 0 else 'NaN or inf'}). "
                "Leave out petsc_options to get a Cholesky factorization, or allow more iterations."
            )


@contextmanager
def _failures() -> Iterator[None]:
    try:
        yield
    except PETSc.Error as error:
        raise ConvergenceError(f"The coarse solver failed; check petsc_options: {error}") from error
