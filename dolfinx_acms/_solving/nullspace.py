"""The null space of a singular problem, as of pure Neumann conditions."""

import numpy as np
from petsc4py import PETSc
from scipy.linalg import qr

from dolfinx_acms._base.indexing import ranges
from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._stages.basis import Basis
from dolfinx_acms._stages.skeleton import Skeleton
from dolfinx_acms._stages.start_functions import number_functions
from dolfinx_acms._stages.substructures import Substructures

_ORTHOGONAL = 1e-8  # the cosine between a load and the null space that passes for rounding
_ANNIHILATED = 1e-10  # K z against diag(K) z
_IN_SPAN = 1e-6  # a misfit whose square, an energy, is lost to rounding in the coarse matrix


class Nullspace:
    """Orthonormal null vectors, as the rows of `vectors`, each a broken vector. May be empty."""

    def __init__(self, skeleton: Skeleton, nullspace: PETSc.NullSpace | None) -> None:
        self._skeleton, broken = skeleton, skeleton.broken
        given = []
        if nullspace is not None:
            given = [np.ones(broken.fine_size)] * bool(nullspace.hasConstant())
            given += [vector.array_r for vector in nullspace.getVecs()]
        if any(len(vector) != broken.fine_size for vector in given):
            raise ValueError("nullspace must hold vectors of the fine space, laid out as its own.")
        self.vectors = np.empty((len(given), len(broken.fine_dofs)))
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

    def check(self, substructures: Substructures) -> None:
        """Require that the matrix annihilates the vectors, and that they are zero where fixed."""
        team, fixed = self._skeleton.team, self._skeleton.constrained
        for vector in self.vectors:
            image, scale = substructures.apply(vector), substructures.diagonal * vector
            sums = team.sum(np.array([x @ x for x in (image, scale, vector[fixed])]))
            if not (sums[0] <= _ANNIHILATED**2 * sums[1] and sums[2] <= _ANNIHILATED**2):
                raise ValueError(
                    "nullspace holds a vector that is not in the null space of a with these "
                    "Dirichlet conditions. Leave that vector out."
                )

    def check_load(self, load: Reals) -> None:
        """Require that a broken load, which has each entry once, is orthogonal to the vectors."""
        if len(self):
            sums = self._skeleton.team.sum(np.append(self.vectors @ load, load @ load))
            along, size = np.linalg.norm(sums[:-1]), np.sqrt(sums[-1])
            if along > _ORTHOGONAL * size:
                raise ValueError(
                    f"The load is not orthogonal to the nullspace (cosine {along / size:.2g}), so "
                    "there is no solution. Balance the sources, or pass solve(load=b) after "
                    "nullspace.remove(b)."
                )

    def balance(self, load: Reals) -> None:
        """Make a broken load orthogonal to the null space, in place."""
        if len(self):
            load -= self._skeleton.team.sum(self.vectors @ load) @ self._as_loads()

    def remove(self, function: Reals) -> Reals:
        """Make a broken function orthogonal to the null space, in place, and return it."""
        if len(self):
            function -= self._skeleton.team.sum(self._as_loads() @ function) @ self.vectors
        return function

    def pins(self, basis: Basis, weights: Reals, traces_only: bool) -> Ints:
        """Return coarse dofs that, held at zero, remove the null vectors which the basis spans."""
        if not len(self):
            return np.empty(0, np.int64)
        skeleton = self._skeleton
        fits = np.array([_fit(basis, vector) for vector in self.vectors])
        if traces_only:
            fits[:, basis.num_traces :] = 0.0
        misfits = self.vectors - np.array([basis.expand(fit) for fit in fits])
        if traces_only:
            misfits = misfits[:, skeleton.rim_dofs]
        squares, mixtures = np.linalg.eigh(skeleton.team.sum(misfits @ misfits.T))
        spanned = mixtures.T[squares < _IN_SPAN**2] @ fits
        if not spanned.size:
            return np.empty(0, np.int64)
        triangle, order = qr(spanned * np.sqrt(weights), mode="r", pivoting=True)
        sizes = np.abs(triangle.diagonal())
        return order[: np.count_nonzero(sizes > 1e-12 * sizes[0])]


def _fit(basis: Basis, function: Reals) -> Reals:
    """Return the x for which P x is the broken function, if there is one."""
    skeleton, modes, team = basis.skeleton, basis.modes, basis.skeleton.team
    parts, first = skeleton.parts, number_functions(skeleton, modes)
    trace, at_vertices, on_edges = (
        skeleton.trace_of(function),
        np.zeros(basis.dim),
        np.zeros(basis.dim),
    )
    own = parts.is_vertex & (parts.owner == team.rank)
    at_vertices[ranges(first[:-1][own], parts.sizes[own])] = trace[skeleton.spread(own)]
    x = team.sum(at_vertices)

    trace -= basis.traces.multiply(x)
    for edge in skeleton.edges:
        if parts.owner[edge] == team.rank and modes.kept[edge]:
            values = trace[skeleton.bounds[edge] : skeleton.bounds[edge + 1]]
            modal = np.linalg.solve(modes.vectors[edge].T, values)
            on_edges[first[edge] : first[edge + 1]] = modal[: modes.kept[edge]]
    x += team.sum(on_edges)

    rest, inside = function - basis.expand(x), np.zeros(basis.dim)
    for span, numbers, bubbles in basis.each_bubble_set():
        inside[numbers] = np.linalg.lstsq(bubbles, rest[span], rcond=None)[0]
    return x + team.sum(inside)
