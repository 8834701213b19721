"""PETSc's options for the solvers of the distributed matrices."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from petsc4py import PETSc

FACTORIZATIONS = ("cholesky", "lu")
MULTILEVEL = "mg"

_MUMPS = {
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_8": 0,  # the matrix is scaled already
    "mat_mumps_icntl_13": 1,  # no ScaLAPACK, which would not count negative pivots
    "mat_mumps_cntl_1": 0.0,  # no pivoting
}
_AMF = 2
_METIS = 5  # a MUMPS without METIS picks another ordering
_DISSECTED = 10_000  # rows from which nested dissection pays: it halves the work in 3D
_ITERATIVE = {"ksp_type": "cg", "ksp_rtol": 1e-12}
_BY_ENERGY = {"ksp_norm_type": "natural", "ksp_rtol": 1e-10, "ksp_max_it": 1000}


@dataclass(frozen=True)
class SolverOptions:
    """PETSc options, and the prefix under which more may stand in PETSc's database."""

    values: dict[str, Any] = field(default_factory=dict)
    prefix: str | None = None

    @property
    def full_prefix(self) -> str:
        """The prefix of the solver."""
        return self.prefix or "dolfinx_acms_"

    def but(self, **values: Any) -> "SolverOptions":
        """Return these options with some replaced."""
        return SolverOptions(self._given() | values, self.prefix)

    def get(self, name: str, default: str) -> str:
        """Return an option that was given here or in the database."""
        stored = PETSc.Options(self.full_prefix).getString(name, default)
        return str(self._given().get(name, stored))

    def _given(self) -> dict[str, Any]:
        return {name.lstrip("-"): value for name, value in self.values.items()}

    @contextmanager
    def in_database(self, kind: str, size: int) -> Iterator[None]:
        """Put the options, and defaults that suit a `pc_type`, into the database for a while."""
        database = PETSc.Options(self.full_prefix)
        defaults = _defaults(kind, size).items()
        values = {name: value for name, value in defaults if not database.hasName(name)}
        values |= self._given()
        before = {name: database.getString(name, "") for name in values if database.hasName(name)}
        try:
            for name, value in values.items():
                database[name] = value
            yield
        finally:
            for name in values:
                database.delValue(name)
            for name, value in before.items():
                database[name] = value


def _defaults(kind: str, size: int) -> dict[str, Any]:
    if kind == MULTILEVEL:
        return _ITERATIVE | _BY_ENERGY
    if kind not in FACTORIZATIONS:
        return _ITERATIVE
    direct: dict[str, Any] = {"ksp_type": "preonly", "pc_type": "cholesky"}
    if PETSc.Sys.hasExternalPackage("mumps"):
        direct |= _MUMPS | {"mat_mumps_icntl_7": _AMF if size < _DISSECTED else _METIS}
    return direct
