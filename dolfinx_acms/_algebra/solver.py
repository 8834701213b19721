"""PETSc's solvers for the distributed matrices of the method, with every failure raised."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from dolfinx_acms._algebra.assembly import Element, petsc_matrix
from dolfinx_acms._algebra.multilevel import set_up_multilevel
from dolfinx_acms._algebra.solver_options import FACTORIZATIONS, MULTILEVEL, SolverOptions
from dolfinx_acms._base.errors import ConvergenceError
from dolfinx_acms._base.indexing import join
from dolfinx_acms._base.temporary import temporary
from dolfinx_acms._base.types import Reals
from dolfinx_acms._parallel.exchange import Link
from dolfinx_acms._parallel.team import Team

_COLUMNS_AT_ONCE = 128  # MUMPS gathers right-hand sides on one rank
_ROUGH = 1e-2  # the tolerance of a multilevel solve inside an outer iteration

# Values of MUMPS's INFOG(1), and the percentages by which it is told to enlarge its workspace.
_SHORT_OF_WORKSPACE = (-8, -9, -14, -15, -17, -20)
_SHORT_OF_MEMORY = (-5, -7, -13)
_ABOVE_ITS_LIMIT = -19
_MORE_WORKSPACE = (100, 1000)


class Solver:
    """A KSP for a symmetric matrix, scaled to a unit diagonal. Each rank gives some of its rows.

    `kind` is the `pc_type` unless the options name one. The multilevel solver needs `elements`,
    whose sum over the ranks is the matrix.
    """

    def __init__(
        self,
        team: Team,
        rows: csr_array,
        options: SolverOptions,
        kind: str = "cholesky",
        elements: Sequence[Element] = (),
    ) -> None:
        self._team = team
        self.size = int(rows.shape[1])
        self.kind = options.get("pc_type", kind)
        self.is_singular = False
        self.is_indefinite = False
        if self.size == 0:
            return
        diagonal = np.abs(rows.diagonal(team.ranges(rows.shape[0])[team.rank]))
        self._scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        with temporary(petsc_matrix(team, rows, rows.shape[0])) as matrix:
            self._x, self._b = matrix.createVecs()
            self._x.array[:] = self._scale
            matrix.diagonalScale(self._x, self._x)
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            self._set_up(matrix, options, elements)
            for percent in _MORE_WORKSPACE:
                if self._mumps_code() in _SHORT_OF_WORKSPACE:
                    self._ksp.destroy()
                    self._set_up(matrix, options.but(mat_mumps_icntl_14=percent), elements)
        self._check_memory()
        self._read_pivots()

    @property
    def is_direct(self) -> bool:
        """Whether solves are exact, to rounding."""
        return self.kind in FACTORIZATIONS or self.size == 0

    def _set_up(
        self, matrix: PETSc.Mat, options: SolverOptions, elements: Sequence[Element]
    ) -> None:
        self._ksp = ksp = PETSc.KSP().create(self._team.comm)
        ksp.setOperators(matrix)
        ksp.setOptionsPrefix(options.full_prefix)
        with options.in_database(self.kind, self.size):
            try:
                ksp.setFromOptions()
            except PETSc.Error as error:
                raise ValueError(f"PETSc does not accept petsc_options: {error}") from error
            with _failures():
                if self.kind == MULTILEVEL:
                    set_up_multilevel(ksp.getPC(), self._team, matrix, self._scaled(elements))
                ksp.setUp()
                ksp.getPC().setUpOnBlocks()
        self._rtol = ksp.getTolerances()[0]

    def _scaled(self, elements: Sequence[Element]) -> list[Element]:
        seen = np.unique(join([numbers for numbers, _ in elements], np.int64))
        scales = Link(self._team, seen, len(self._scale)).fetch(self._scale)
        scaled = []
        for numbers, square in elements:
            scale = scales[np.searchsorted(seen, numbers)]
            scaled.append((numbers, square * scale * scale[:, None]))
        return scaled

    def _mumps_factor(self) -> Any:
        pc = self._ksp.getPC()
        is_mumps = self.is_direct and pc.getFactorSolverType() == "mumps"
        return pc.getFactorMatrix() if is_mumps else None

    def _mumps_code(self) -> int:
        factor = self._mumps_factor()
        return 0 if factor is None else factor.getMumpsInfog(1)

    def _check_memory(self) -> None:
        code = self._mumps_code()
        if code in _SHORT_OF_WORKSPACE:
            remedy = "Raise mat_mumps_icntl_14 in petsc_options, its spare workspace in percent"
        elif code == _ABOVE_ITS_LIMIT:
            remedy = "Raise mat_mumps_icntl_23 in petsc_options, its limit in MB, or leave it out"
        elif code in _SHORT_OF_MEMORY:
            remedy = 'Use larger subdomains, more machines, or petsc_options={"pc_type": "mg"}'
        else:
            return
        raise ConvergenceError(
            f"MUMPS lacks the memory to factor the coarse matrix: INFOG(1) = {code}. {remedy}."
        )

    def _read_pivots(self) -> None:
        zero_pivot = PETSc.PC.FailedReason.FACTOR_NUMERIC_ZEROPIVOT
        has_zero = self.is_direct and self._ksp.getPC().getFailedReason() == zero_pivot
        self.is_singular = self._team.any(has_zero)
        factor = self._mumps_factor()
        if factor is not None and self.kind == "cholesky":
            self.is_indefinite = factor.getMumpsInfog(12) > 0

    def solve(self, loads: Reals, *, roughly: bool = False) -> Reals:
        """Return the owned rows of the solutions, for those of a block of right-hand sides.

        `roughly` lets the multilevel solver stop early.
        """
        solutions = np.zeros(loads.shape)
        if self.size == 0:
            return solutions
        if self.kind == MULTILEVEL:
            self._ksp.setTolerances(rtol=max(self._rtol, _ROUGH) if roughly else self._rtol)
        step = _COLUMNS_AT_ONCE if self.is_direct else 1
        for start in range(0, loads.shape[1], step):
            scaled = loads[:, start : start + step] * self._scale[:, None]
            solve = self._solve_one if scaled.shape[1] == 1 else self._solve_block
            self._team.agree()
            with _failures():
                solutions[:, start : start + step] = solve(scaled) * self._scale[:, None]
            self._check_convergence()
        return solutions

    def _solve_one(self, load: Reals) -> Reals:
        self._b.array[:] = load[:, 0]
        self._ksp.solve(self._b, self._x)
        return self._x.array_r[:, None]

    def _solve_block(self, loads: Reals) -> Reals:
        sizes = ((len(loads), self.size), (None, loads.shape[1]))
        with temporary(PETSc.Mat().createDense(sizes, comm=self._team.comm)) as b:
            b.setUp()
            b.getDenseArray()[:] = loads
            b.assemble()
            with temporary(b.duplicate()) as x:
                self._ksp.matSolve(b, x)
                return x.getDenseArray().copy()

    def _check_convergence(self) -> None:
        reason = self._ksp.getConvergedReason()
        if reason < 0:
            reasons = vars(PETSc.KSP.ConvergedReason).items()
            name = next(name for name, value in reasons if name.isupper() and value == reason)
            raise ConvergenceError(
                f'The coarse solver failed ({name}). Give petsc_options={{"pc_type": "cholesky"}} '
                "to get a factorization, or allow more iterations."
            )


@contextmanager
def _failures() -> Iterator[None]:
    try:
        yield
    except PETSc.Error as error:
        raise ConvergenceError(f"The coarse solver failed; check petsc_options: {error}") from error
