"""The null space of a singular problem, as of pure Neumann conditions."""

import numpy as np
from petsc4py import PETSc

from dolfinx_acms._base.indexing import join
from dolfinx_acms._base.types import Reals
from dolfinx_acms._decomposition.skeleton import Skeleton
from dolfinx_acms._dolfinx.loads import FormLoad, Load, owned_entries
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
        self._fine = np.reshape(given, (len(given), broken.fine_size))
        if given:
            gram = skeleton.team.sum(self._fine @ self._fine.T)
            try:
                self._fine = np.linalg.inv(np.linalg.cholesky(gram)) @ self._fine
            except np.linalg.LinAlgError:
                raise ValueError("nullspace must hold finite, independent vectors.") from None
        copies = [broken.from_fine.fetch(vector) for vector in self._fine]
        self.vectors = np.reshape(copies, (len(given), broken.size))

    def __len__(self) -> int:
        return len(self.vectors)

    def check(self, operator: Operator) -> None:
        """Require that the matrix annihilates the vectors, and that they are zero where fixed."""
        for vector in self.vectors:
            scale = join([each.matrix.diagonal for each in operator.substructures]) * vector
            measured = (operator.apply(vector), scale, vector[self._skeleton.constrained])
            image, size, fixed = np.sqrt(self._skeleton.team.sum([x @ x for x in measured]))
            if not (image <= _ANNIHILATED * size and fixed <= _ANNIHILATED):
                raise ValueError(
                    "nullspace holds a vector that is not in the null space of a with these "
                    "Dirichlet conditions. Leave that vector out."
                )

    def balanced(self, load: Load, *, check: bool) -> Load:
        """Return a load without its part along the vectors, which `check` requires to be small."""
        if not len(self):
            return load
        team = self._skeleton.team
        values = owned_entries(load, self._skeleton.broken.fine_size)
        free = values.copy()
        free[self._skeleton.fine_constrained] = 0.0
        if team.any(not np.isfinite(free).all()):
            return values  # it is refused later, with the place
        *along, square = team.sum(np.append(self._fine @ free, free @ free))
        imbalance = np.linalg.norm(along)
        if (
            check
            and imbalance > _ORTHOGONAL * np.sqrt(square)
            and not self._cancels(load, imbalance)
        ):
            raise ValueError(
                f"The load is not orthogonal to the nullspace (cosine "
                f"{imbalance / np.sqrt(square):.2g}), so there is no solution. Balance the "
                "sources, or pass solve(load=b) after nullspace.remove(b)."
            )
        return values - along @ self._fine

    def _cancels(self, load: Load, imbalance: float) -> bool:
        """Tell whether an imbalance is the rounding of terms that cancel, as in a residual."""
        if not isinstance(load, FormLoad):
            return False
        terms = load.assemble_half()
        return bool(imbalance <= _CANCELLED * np.sqrt(self._skeleton.team.sum(terms @ terms)))

    def remove(self, function: Reals) -> None:
        """Make a fine vector orthogonal to the null space, in place."""
        if len(self):
            function -= self._skeleton.team.sum(self._fine @ function) @ self._fine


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
