"""The null space of a singular problem, as of pure Neumann conditions."""

import numpy as np
from petsc4py import PETSc

from dolfinx_acms._base.types import Reals
from dolfinx_acms._decomposition.skeleton import Skeleton
from dolfinx_acms._inputs.loads import FormLoad, Load
from dolfinx_acms._operator.operator import Operator

_ORTHOGONAL = 1e-8  # the cosine between a load and the null space that passes for rounding
_CANCELLED = 1e-12  # the same, against the terms that were added up to give the load
_ANNIHILATED = 1e-10  # K z against diag(K) z


class Nullspace:
    """Orthonormal null vectors, as the rows of `vectors`, each a broken vector. May be empty."""

    def __init__(self, skeleton: Skeleton, nullspace: PETSc.NullSpace | None) -> None:
        self._skeleton = skeleton
        broken = skeleton.broken
        given = []
        if nullspace is not None:
            given = [np.ones(broken.fine_size)] * bool(nullspace.hasConstant())
            given += [vector.array_r for vector in nullspace.getVecs()]
        if any(len(vector) != broken.fine_size for vector in given):
            raise ValueError("nullspace must hold vectors of the fine space, laid out as its own.")
        self.vectors = np.empty((len(given), broken.size))
        for vector, row in zip(given, self.vectors, strict=True):
            broken.from_fine.fetch(vector, row)
        if given:
            gram = skeleton.team.sum(self._as_loads() @ self.vectors.T)
            try:
                self.vectors = np.linalg.inv(np.linalg.cholesky(gram)) @ self.vectors
            except np.linalg.LinAlgError:
                raise ValueError("nullspace must hold finite, independent vectors.") from None

    def __len__(self) -> int:
        return len(self.vectors)

    def _as_loads(self) -> Reals:
        loads = self.vectors.copy()
        loads[:, self._skeleton.broken.duplicates] = 0.0
        return loads

    def check(self, operator: Operator) -> None:
        """Require that the matrix annihilates the vectors, and that they are zero where fixed."""
        for vector in self.vectors:
            diagonals = (each.matrix.diagonal for each in operator.substructures)
            scale = np.concatenate([np.empty(0), *diagonals]) * vector
            measured = (operator.apply(vector), scale, vector[self._skeleton.constrained])
            image, size, fixed = np.sqrt(self._skeleton.team.sum([x @ x for x in measured]))
            if not (image <= _ANNIHILATED * size and fixed <= _ANNIHILATED):
                raise ValueError(
                    "nullspace holds a vector that is not in the null space of a with these "
                    "Dirichlet conditions. Leave that vector out."
                )

    def check_load(self, values: Reals, load: Load) -> None:
        """Require that a load, given also as a broken vector, is orthogonal to the vectors."""
        team = self._skeleton.team
        sums = team.sum(np.append(self.vectors @ values, values @ values))
        along = np.linalg.norm(sums[:-1])
        size = np.sqrt(sums[-1])
        if along <= _ORTHOGONAL * size:
            return
        if isinstance(load, FormLoad):  # its terms may cancel, as in a residual
            terms = load.assemble_half()
            if along <= _CANCELLED * np.sqrt(team.sum(float(terms @ terms))):
                return
        raise ValueError(
            f"The load is not orthogonal to the nullspace (cosine {along / size:.2g}), so there is "
            "no solution. Balance the sources, or pass solve(load=b) after nullspace.remove(b)."
        )

    def balance(self, loads: Reals) -> None:
        """Make rows of broken loads orthogonal to the null space, in place."""
        if len(self):
            loads -= self._skeleton.team.sum(loads @ self.vectors.T) @ self._as_loads()

    def remove(self, functions: Reals) -> None:
        """Make rows of broken functions orthogonal to the null space, in place."""
        if len(self):
            functions -= self._skeleton.team.sum(functions @ self._as_loads().T) @ self.vectors


class NullTraces:
    """The null vectors Z on the skeleton, with the diagonal D of K as their inner product."""

    def __init__(self, nullspace: Nullspace, operator: Operator) -> None:
        self._skeleton = skeleton = operator.skeleton
        self._traces = skeleton.trace_of(nullspace.vectors.T)
        self._duals = self._traces
        if len(nullspace):
            loads = self._traces * operator.skeleton_diagonal()
            gram = skeleton.team.sum(skeleton.as_partial(self._traces).T @ loads)
            self._duals = loads @ np.linalg.pinv(gram, hermitian=True)  # D Z (Z' D Z)^+

    def balanced(self, residuals: Reals) -> Reals:
        """Return complete loads without what rounding has left of them along the null space.

        J would blow that part up on an edge that carries a whole null vector.
        """
        return self._without(residuals, self._traces, self._duals)

    def removed(self, traces: Reals) -> Reals:
        """Return traces without their parts along the null space."""
        return self._without(traces, self._duals, self._traces)

    def _without(self, columns: Reals, tests: Reals, directions: Reals) -> Reals:
        if not tests.shape[1]:
            return columns
        skeleton = self._skeleton
        return columns - directions @ skeleton.team.sum(skeleton.as_partial(tests).T @ columns)
