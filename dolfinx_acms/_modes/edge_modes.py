"""The modes of each edge, from Sh psi = alpha St psi: section 4 of Madureira and Sarkis.

Sh sums, over the edge's subdomains, the energy of the extension by zero along the rim, plus its
mass over target^2. St sums the least energies, with the other edges free. As St may be singular,
the pencil is solved for 1 / alpha.
"""

import math
from dataclasses import dataclass

import numpy as np

from dolfinx_acms._algebra.blocks import Blocks
from dolfinx_acms._algebra.pencils import DensePencils, reduce_pencil
from dolfinx_acms._base.errors import warn
from dolfinx_acms._base.progress import Progress
from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._decomposition.renewal import Renewal
from dolfinx_acms._kernels import dense
from dolfinx_acms._modes.edge_energies import EdgeEnergies, rounding_scales
from dolfinx_acms._operator.operator import Operator
from dolfinx_acms._parallel.threads import in_threads

_NULL = 1e-13  # of 1 / alpha, or of Sh against the diagonal: zero, to rounding
_TIE = 1e-9  # an eigenvalue this close below alpha_stab is kept, so that equal ones stay together


@dataclass(frozen=True)
class Eigenmodes:
    """The eigenpairs of the held edges, kept ones first. Arrays are by part, and on all ranks."""

    vectors: Blocks  # as rows, Sh-orthonormal
    reciprocals: Blocks  # one row of 1 / alpha, ascending; exactly 0 where St has no energy
    kept: Ints
    first_dropped: Reals  # its 1 / alpha, or 1 if there is none

    @property
    def largest_dropped(self) -> float:
        """The largest eigenvalue among all modes not kept, or 1."""
        reciprocal = float(self.first_dropped.min(initial=1.0))
        return 1 / reciprocal if reciprocal else math.inf

    def eigenvalues(self, edge: int) -> Reals:
        """Return the eigenvalues of an edge, largest first."""
        with np.errstate(divide="ignore"):
            return 1 / self.reciprocals[edge][0]


def find_eigenmodes(
    operator: Operator,
    energies: EdgeEnergies,
    alpha_stab: float,
    target: float | None,
    renewal: Renewal,
    progress: Progress,
) -> Eigenmodes:
    """Solve the eigenproblem of each edge, on its owner."""
    skeleton = operator.skeleton
    team = skeleton.team
    edges = renewal.edges
    stiff, least, masses = energies
    scales = rounding_scales(operator)

    vectors = skeleton.edge_squares()
    reciprocals = Blocks(np.minimum(vectors.heights, 1), vectors.heights)
    kept = np.zeros(len(edges), np.int64)
    first_dropped = np.zeros(len(edges))
    owed_to_mass = 0
    threshold = _threshold(alpha_stab)

    def pencil(edge: int) -> tuple[Reals, Reals, Reals]:
        whole = stiff[edge]
        if masses is not None and target is not None:
            whole += masses[edge] / target**2
        return least[edge], whole, scales[skeleton.rows_of(edge)]

    owned = skeleton.owned_parts(edges)
    reductions = in_threads(team, lambda edge: _reduce(*pencil(edge)), progress.track(owned))
    with DensePencils(int(vectors.heights.max(initial=0))) as pencils:
        for edge, reduced in zip(owned, reductions, strict=True):
            if reduced is None:
                values, modes, nullity = _solve_singular(pencils, *pencil(edge))
            else:
                values, modes, nullity = *pencils.solve_reduced(reduced), 0
            values[values < _NULL] = 0.0
            count = max(nullity, int(values.searchsorted(threshold, "right")))
            reciprocals[edge][0] = values
            vectors[edge][:] = modes
            kept[edge] = count
            first_dropped[edge] = values[count:].min(initial=1.0)
            if masses is not None:
                owed_to_mass += _owed_to_mass(values[:count], modes[:count], stiff[edge], threshold)

    skeleton.share_edges(vectors, edges)
    skeleton.share_edges(reciprocals, edges)
    kept = team.sum(kept)
    if renewal.is_first:
        _check_units(int(skeleton.parts.sizes[edges].sum()), kept.sum(), team.sum(owed_to_mass))
    return Eigenmodes(
        renewal.by_edge("eigenvectors", vectors),
        renewal.by_edge("reciprocals", reciprocals),
        renewal.by_edge("kept eigenmodes", kept),
        renewal.by_edge("first dropped", np.where(edges, team.sum(first_dropped), 1.0)),
    )


def _threshold(alpha_stab: float) -> float:
    """Return the largest 1 / alpha that is kept. An infinite alpha_stab keeps not even 0."""
    return -1.0 if math.isinf(alpha_stab) else (1 + _TIE) / alpha_stab


def _reduce(least: Reals, whole: Reals, scale: Reals) -> Reals | None:
    """Return the pencil in tridiagonal form, or None if Sh is singular."""
    if not _is_definite(whole, scale):
        return None
    dense.eliminate(whole, scale)
    return reduce_pencil(least, whole)


def _solve_singular(
    pencils: DensePencils, least: Reals, whole: Reals, scale: Reals
) -> tuple[Reals, Reals, int]:
    """Return 1 / alpha, the modes, and how many of them, the first, span the null space of Sh."""
    unit = 1 / np.sqrt(np.abs(scale))
    energies, shapes = pencils.solve(whole * unit * unit[:, None], np.eye(len(whole)))
    nullity = int(np.count_nonzero(energies < _NULL))
    null_space = shapes[:nullity] * unit
    rest = shapes[nullity:] * unit / np.sqrt(energies[nullity:, None])  # Sh-orthonormal
    values, modes = pencils.solve(rest @ least @ rest.T, np.eye(len(rest)))
    return np.append(np.zeros(nullity), values), np.vstack([null_space, modes @ rest]), nullity


def _is_definite(matrix: Reals, scale: Reals) -> bool:
    """Tell whether a matrix is positive definite by more than rounding."""
    shifted = matrix.copy()
    shifted.flat[:: len(matrix) + 1] -= _NULL * scale
    lowest_null_pivot = dense.eliminate(shifted, scale)
    return lowest_null_pivot == np.inf


def _owed_to_mass(values: Reals, modes: Reals, stiff: Reals, threshold: float) -> int:
    """Count the kept modes that would miss the threshold if Sh had no mass term."""
    stiffness = np.sum(modes @ stiff * modes, axis=1)
    return int(np.count_nonzero(values > threshold * stiffness))


def _check_units(edge_dofs: int, kept: int, owed_to_mass: int) -> None:
    """Warn if it is the mass term that makes most edge dofs into modes."""
    most_are_kept = kept > edge_dofs / 2
    most_would_be_kept_anyway = kept - owed_to_mass > edge_dofs / 2
    if most_are_kept and not most_would_be_kept_anyway:
        warn(
            f"The mass term makes {kept} of the {edge_dofs} edge dofs into modes: rho and "
            "target are probably in the wrong units. target is a length, and rho should have the "
            "size of the coefficient."
        )
