"""What nothing holds: dofs without stiffness, and pieces that can move with no energy.

As in FETI, a few *fixing dofs* on the skeleton get springs, which make the operator definite. A
balanced load puts no force on them, so the solution is one of the singular problem. Its free
motions are then taken out. Inside a subdomain, the vanishing pivots of the factor do the fixing.
"""

from dataclasses import dataclass, field

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from dolfinx_acms._base.errors import warn
from dolfinx_acms._base.indexing import bounds_of, join
from dolfinx_acms._base.types import Ints, Mask, Reals
from dolfinx_acms._decomposition.skeleton import Skeleton
from dolfinx_acms._decomposition.transfer import SplitLoads
from dolfinx_acms._dolfinx.loads import FormLoad, Load, owned_entries
from dolfinx_acms._operator.null_vectors import NullVectors, find_null_vectors
from dolfinx_acms._operator.operator import Operator
from dolfinx_acms._operator.pieces import NO_PIECE, Pieces, find_pieces, local_pieces
from dolfinx_acms._operator.subdomain_matrix import SubdomainMatrix
from dolfinx_acms._operator.validation import SINGULAR

_ORTHOGONAL = 1e-8  # the cosine between a load and a null vector that passes for rounding
_CANCELLED = 1e-12  # the same, against all terms that were added up to give the load
_ANNIHILATED = 1e-10  # K z against diag(K) z
_ON_SKELETON = 1e-18  # the square of a unit null vector, from which a dof can fix it
_VERTEX_BONUS = 100.0  # a spring at a vertex changes no basis function

_NO_STIFFNESS = (
    "The load acts on the dof at {where}, to which a gives no stiffness. Make the coefficient "
    "positive there, or the load zero."
)
_UNBALANCED = (
    "The problem is singular, and has no solution: nothing holds the piece at {where}, and the "
    "load is not orthogonal to its nullspace. Add a Dirichlet condition, balance the sources, or "
    "pass solve(load=b) after nullspace.remove(b)."
)


@dataclass(frozen=True)
class FreeMotions:
    """The null space of an operator. For most problems it is empty. Methods are collective."""

    skeleton: Skeleton
    num_given: int  # the vectors of the user's null space
    fixing: Mask  # the rows of a trace that get springs
    num_idle: int = 0  # free dofs without stiffness, on all ranks
    idle: Ints = field(default_factory=lambda: np.empty(0, np.int64))  # the owned fine ones
    vectors: csr_array = field(default_factory=lambda: csr_array((0, 0)))  # [fine dof, vector]
    piece_of_vector: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    enclosing: frozenset[int] = frozenset()  # subdomains with a free motion in their interior
    num_hinges: int = 0  # vanishing pivots that no idle dof or null vector explains
    hinges: dict[int, Ints] = field(default_factory=dict)  # those near them, by subdomain

    @property
    def is_empty(self) -> bool:
        """Whether there is nothing to balance or to remove."""
        return not (self.num_idle or self.vectors.shape[1])

    def balanced(self, load: Load, origin: Load | None) -> Load:
        """Return a load without its part along the null space.

        Given the `origin` from which the load was assembled, refuse a part that is not rounding.
        """
        if self.is_empty:
            return load
        team = self.skeleton.team
        values = owned_entries(load, self.skeleton.broken.fine_size)
        free = values.copy()
        free[self.skeleton.fine_constrained] = 0.0
        largest = team.max(np.nan_to_num(np.abs(free).max(initial=0.0), nan=np.inf, posinf=np.inf))
        if not 0 < largest < np.inf:
            return values  # NaN is refused later, with the place
        along = team.sum(free @ self.vectors)
        if origin is not None:
            self._check_balance(origin, free / largest, along / largest, largest)
        values = values - self.vectors @ along
        values[self.idle] = 0.0
        return values

    def _check_balance(self, load: Load, free: Reals, along: Reals, unit: float) -> None:
        team = self.skeleton.team
        whole = np.sqrt(team.sum(free @ free))
        on_piece = np.sqrt(team.sum(free**2 @ (self.vectors != 0)))
        allowed = _ORTHOGONAL * (whole if self.num_given else on_piece)
        if isinstance(load, FormLoad) and (np.abs(along) > allowed).any():
            terms = load.assemble_half() / unit  # in a residual, they cancel
            whole = max(whole, np.sqrt(team.sum(terms @ terms)))
        self._raise_at(self.idle[np.abs(free[self.idle]) > _CANCELLED * whole], _NO_STIFFNESS)
        is_unbalanced = np.abs(along) > np.maximum(allowed, _CANCELLED * whole)
        if is_unbalanced.any():
            self._raise_at(self._dofs_of(is_unbalanced), _UNBALANCED)

    def check_hinges(self, operator: Operator, loads: SplitLoads) -> None:
        """Refuse loads that act on a vanishing pivot, where the factor would drop them."""
        loaded = []
        for i in self.hinges.keys() & loads.local.keys():
            each, rows, values = operator.substructures[i], self.hinges[i], loads.local[i].values
            motions = np.zeros((len(values), len(rows)))
            motions[rows, np.arange(len(rows))] = 1.0
            each.interior.backward(motions)
            gross = np.outer(np.abs(motions).max(axis=0), np.abs(values).sum(axis=0))
            is_loaded = (np.abs(motions.T @ values) > _ORTHOGONAL * gross).any(axis=1)
            loaded += (each.rim.span.start + rows[is_loaded]).tolist()
        self.skeleton.broken.raise_at(loaded, SINGULAR.format(" at {where}"))

    def remove(self, function: Reals) -> None:
        """Make a fine vector orthogonal to the null space, in place."""
        if not self.is_empty:
            function -= self.vectors @ self.skeleton.team.sum(function @ self.vectors)
            function[self.idle] = 0.0

    @property
    def is_unexpected(self) -> bool:
        """Whether there is more than the user's null space."""
        return bool(self.num_idle or self.num_hinges or self.vectors.shape[1] > self.num_given)

    def warn(self) -> None:
        """Say how much is not held, where, and what was chosen for it."""
        findings = []
        if self.num_idle:
            findings.append(
                f"Dofs without stiffness: {self.num_idle}, the first at {self._where(self.idle)}. "
                "They are set to 0."
            )
        if self.vectors.shape[1] > self.num_given:
            where = self._where(self._dofs_of(np.ones(self.vectors.shape[1], bool)))
            findings.append(
                f"Pieces that nothing holds: {len(np.unique(self.piece_of_vector))}, the first at "
                f"{where}. The solution on each is orthogonal to its free motions."
            )
        if self.num_hinges:
            dofs = [self.skeleton.rims[i].span.start + rows for i, rows in self.hinges.items()]
            findings.append(
                "Hinges, or motions with too little energy for double precision: "
                f"{self.num_hinges}, the first near {self.skeleton.broken.where(join(dofs, int))}. "
                "Their amplitude is arbitrary."
            )
        warn(f"a does not determine all of the solution. {' '.join(findings)}")

    def _dofs_of(self, vectors: Mask) -> Ints:
        return np.flatnonzero(abs(self.vectors) @ vectors)

    def _copies(self, fine_dofs: Ints) -> Ints:
        broken = self.skeleton.broken
        is_marked = np.zeros(broken.fine_size, bool)
        is_marked[fine_dofs] = True
        return np.flatnonzero(broken.from_fine.fetch(is_marked))

    def _where(self, fine_dofs: Ints) -> str:
        return self.skeleton.broken.where(self._copies(fine_dofs))

    def _raise_at(self, fine_dofs: Ints, message: str) -> None:
        if self.skeleton.team.any(len(fine_dofs)):
            raise ValueError(message.format(where=self._where(fine_dofs)))


def find_free_motions(operator: Operator, nullspace: PETSc.NullSpace | None) -> FreeMotions:
    """Return the null space of an operator, with the user's vectors in it. Collective."""
    skeleton = operator.skeleton
    broken = skeleton.broken
    given = _read_nullspace(operator, nullspace)
    nothing = FreeMotions(skeleton, given.shape[1], np.zeros(skeleton.size, bool))
    has_null_pivots = any(len(each.interior.null_rows) for each in operator.substructures)
    if not skeleton.team.any(has_null_pivots or not _has_mass_everywhere(operator)):
        return nothing
    pieces = find_pieces(operator)
    null = find_null_vectors(operator, pieces, given)
    is_idle = pieces.of_dof == NO_PIECE
    is_idle[skeleton.constrained] = False
    if not skeleton.team.any(null.counts.any() or is_idle.any() or has_null_pivots):
        return nothing

    idle = np.flatnonzero(broken.fine_vector(1.0 * is_idle))
    fixing, num_fixed = _choose_fixing_dofs(operator, pieces, null)
    num_hinges, hinges = _find_hinges(operator, pieces, null.counts - num_fixed)
    is_enclosed = np.append(null.counts > num_fixed, False)[pieces.of_dof]
    enclosing = frozenset(i for i, rim in enumerate(skeleton.rims) if is_enclosed[rim.span].any())
    return FreeMotions(
        skeleton,
        num_given=given.shape[1],
        fixing=fixing,
        num_idle=skeleton.team.sum(len(idle)),
        idle=idle,
        vectors=_as_fine_matrix(skeleton, pieces, null),
        piece_of_vector=np.repeat(np.arange(pieces.total), null.counts),
        enclosing=enclosing,
        num_hinges=num_hinges,
        hinges=hinges,
    )


def _has_mass_everywhere(operator: Operator) -> bool:
    """Tell whether every dof of a scalar resists a constant by itself, as in a time step."""
    loads = (each.matrix.constant_loads for each in operator.substructures)
    is_scalar = operator.skeleton.broken.block_size == 1
    return is_scalar and all(each is not None and each.all() for each in loads)


def is_held_alike(operator: Operator, earlier: Operator) -> bool:
    """Tell whether two operators have the same pieces and supports, and no vanishing pivot."""
    is_alike = all(
        new is old or (not len(new.interior.null_rows) and _is_alike(new.matrix, old.matrix))
        for new, old in zip(operator.substructures, earlier.substructures, strict=True)
    )
    return not operator.skeleton.team.any(not is_alike)


def _is_alike(new: SubdomainMatrix, old: SubdomainMatrix) -> bool:
    own, theirs = (m.constant_loads is not None and m.constant_loads != 0 for m in (new, old))
    return np.array_equal(own, theirs) and np.array_equal(local_pieces(new), local_pieces(old))


def null_vectors_of(nullspace: PETSc.NullSpace, size: int) -> Reals:
    """Return the vectors of the user's null space, as fine rows of this size."""
    given = [np.ones(size)] * bool(nullspace.hasConstant())
    given += [vector.array_r for vector in nullspace.getVecs()]
    if any(len(vector) != size for vector in given):
        raise ValueError("nullspace must hold vectors of the fine space, laid out as its own.")
    return np.reshape(given, (len(given), size))


def _read_nullspace(operator: Operator, nullspace: PETSc.NullSpace | None) -> Reals:
    """Return the user's null vectors as broken columns of length 1, checked."""
    skeleton = operator.skeleton
    broken = skeleton.broken
    if nullspace is None:
        return np.empty((broken.size, 0))
    fine = null_vectors_of(nullspace, broken.fine_size)
    try:
        fine = np.linalg.inv(np.linalg.cholesky(skeleton.team.sum(fine @ fine.T))) @ fine
    except np.linalg.LinAlgError:
        raise ValueError("nullspace must hold finite, independent vectors.") from None
    vectors = broken.from_fine.fetch(np.ascontiguousarray(fine.T))
    diagonal = join([each.matrix.diagonal for each in operator.substructures])
    for vector in vectors.T:
        measured = (operator.apply(vector), diagonal * vector, vector[skeleton.constrained])
        image, size, fixed = np.sqrt(skeleton.team.sum([x @ x for x in measured]))
        if not (image <= _ANNIHILATED * size and fixed <= _ANNIHILATED):
            raise ValueError(
                "nullspace holds a vector that is not in the null space of a with these "
                "Dirichlet conditions. Leave that vector out."
            )
    return vectors


def _choose_fixing_dofs(operator: Operator, pieces: Pieces, null: NullVectors) -> tuple[Mask, Ints]:
    """Return the fixing dofs as a trace, and how many each piece has.

    All pieces take them in step, as a QR factorization with pivoting would, and prefer stiff dofs.
    """
    skeleton = operator.skeleton
    team = skeleton.team
    piece = skeleton.trace_of(pieces.of_dof)
    weights = operator.skeleton_diagonal()[:, 0]
    weights[skeleton.spread(skeleton.parts.is_vertex)] *= _VERTEX_BONUS
    is_free = np.append(null.counts > 0, False)[piece] & ~skeleton.is_constrained
    candidates = np.flatnonzero(is_free & skeleton.owned)
    piece, weights = piece[candidates], weights[candidates]
    numbers = skeleton.trace_of(skeleton.broken.fine_dofs)[candidates]
    rows = skeleton.trace_of(null.values)[candidates]

    def is_highest(values: Reals) -> Mask:
        highest = np.zeros(pieces.total)
        np.maximum.at(highest, piece, values)
        return (values > 0) & (values == team.max(highest)[piece])

    fixing = np.zeros((skeleton.size, 1))
    counts = np.zeros(pieces.total, np.int64)
    for _ in range(rows.shape[1]):
        squares = np.einsum("ij,ij->i", rows, rows)
        is_best = is_highest(weights * squares * (squares > _ON_SKELETON))
        is_chosen = is_highest(is_best * (numbers + 1.0))
        fixing[candidates[is_chosen]] = 1.0
        directions = np.zeros((pieces.total, rows.shape[1]))
        directions[piece[is_chosen]] = rows[is_chosen] / np.sqrt(squares[is_chosen, None])
        directions = team.sum(directions)
        counts += directions.any(axis=1)
        rows -= directions[piece] * np.einsum("ij,ij->i", rows, directions[piece])[:, None]
    return skeleton.complete(fixing)[:, 0] > 0, counts


def _find_hinges(operator: Operator, pieces: Pieces, expected: Ints) -> tuple[int, dict[int, Ints]]:
    """Count the vanishing pivots beyond those `expected`, and return those of such pieces."""
    substructures = operator.substructures
    owners = [pieces.of_dof[each.rim.span][each.interior.null_rows] for each in substructures]
    found = np.bincount(join(owners, np.int64) - NO_PIECE, minlength=pieces.total + 1)[1:]
    excess = np.maximum(operator.skeleton.team.sum(found) - expected, 0)
    has_excess = np.append(excess > 0, False)
    rows = (e.interior.null_rows[has_excess[p]] for e, p in zip(substructures, owners, strict=True))
    return int(excess.sum()), {i: own for i, own in enumerate(rows) if len(own)}


def _as_fine_matrix(skeleton: Skeleton, pieces: Pieces, null: NullVectors) -> csr_array:
    """Return the null vectors with a column each."""
    broken = skeleton.broken
    piece = broken.fine_vector(pieces.of_dof).astype(np.int64)
    values = np.array([broken.fine_vector(column) for column in null.values.T])
    values = values.reshape(null.values.shape[1], len(piece))
    columns, dofs = np.nonzero(values)
    firsts = bounds_of(null.counts)
    entries = (values[columns, dofs], (dofs, firsts[piece[dofs]] + columns))
    return csr_array(entries, shape=(len(piece), firsts[-1]))
