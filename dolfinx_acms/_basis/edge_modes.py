"""The modes of each edge, from Sh psi = alpha St psi.

Sh sums, over the edge's subdomains, the energy of the extension by zero along the rim, plus its
mass over target^2. St sums the least energies, with the other edges free. As St may be singular,
the pencil is solved for 1 / alpha.
"""

import math
from dataclasses import dataclass

import numpy as np

from dolfinx_acms._algebra.blocks import Blocks
from dolfinx_acms._algebra.pencils import DensePencils
from dolfinx_acms._base.errors import warn
from dolfinx_acms._base.progress import Progress
from dolfinx_acms._base.types import Ints, Mask, Reals
from dolfinx_acms._basis import edge_energies
from dolfinx_acms._basis.edge_energies import RimEnergies
from dolfinx_acms._inputs.options import Options
from dolfinx_acms._kernels import dense
from dolfinx_acms._operator.operator import Operator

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
    energies: list[RimEnergies],
    options: Options,
    edges: Mask,
    earlier: Eigenmodes | None,
    progress: Progress,
) -> Eigenmodes:
    """Solve the eigenproblem of each marked edge on its owner. The others keep their modes."""
    skeleton = operator.skeleton
    team = skeleton.team
    stiff = edge_energies.zero_extension_energies(operator, edges)
    least = edge_energies.least_energies(operator, energies, edges)
    masses = options.target and edge_energies.edge_masses(operator, energies, edges)
    scales = edge_energies.rounding_scales(operator)

    vectors = skeleton.edge_squares()
    reciprocals = Blocks(np.minimum(vectors.heights, 1), vectors.heights)
    kept = np.zeros(len(edges), np.int64)
    first_dropped = np.zeros(len(edges))
    owed_to_mass = 0
    threshold = -1.0 if math.isinf(options.alpha_stab) else (1 + _TIE) / options.alpha_stab
    with DensePencils(int(vectors.heights.max(initial=0))) as pencils:
        for edge in progress.track(skeleton.owned_among(edges)):
            whole = stiff[edge]
            if masses and options.target:
                whole = whole + masses[edge] / options.target**2
            values, modes, null = _solve(
                pencils, least[edge], whole, scales[skeleton.rows_of(edge)]
            )
            values[values < _NULL] = 0.0
            reciprocals[edge][0] = values
            vectors[edge][:] = modes
            kept[edge] = count = max(null, int(values.searchsorted(threshold, "right")))
            first_dropped[edge] = values[count:].min(initial=1.0)
            if masses:
                stiffness = np.sum(modes[:count] @ stiff[edge] * modes[:count], axis=1)
                owed_to_mass += int(np.count_nonzero(values[:count] > threshold * stiffness))

    skeleton.share_edges(vectors, edges)
    skeleton.share_edges(reciprocals, edges)
    kept = team.sum(kept)
    first_dropped = team.sum(first_dropped)
    if earlier is None:
        first_dropped[~edges] = 1.0
        dropped = skeleton.parts.sizes[edges].sum() - kept.sum()
        _check_units(int(kept.sum()), int(dropped), team.sum(owed_to_mass))
    else:
        vectors.copy_from(earlier.vectors, ~edges)
        reciprocals.copy_from(earlier.reciprocals, ~edges)
        kept[~edges] = earlier.kept[~edges]
        first_dropped[~edges] = earlier.first_dropped[~edges]
    return Eigenmodes(vectors, reciprocals, kept, first_dropped)


def _solve(
    pencils: DensePencils, least: Reals, whole: Reals, scale: Reals
) -> tuple[Reals, Reals, int]:
    """Return 1 / alpha, the modes, and how many of them, the first, span the null space of Sh."""
    shifted = whole.copy()
    shifted.flat[:: len(whole) + 1] -= _NULL * scale
    if dense.eliminate(shifted, scale) == np.inf:
        return *pencils.solve(least, whole), 0
    unit = 1 / np.sqrt(np.abs(scale))
    energies, shapes = pencils.solve(whole * unit * unit[:, None], np.eye(len(whole)))
    null = int(np.count_nonzero(energies < _NULL))
    rest = shapes[null:] * unit / np.sqrt(energies[null:, None])
    values, modes = pencils.solve(rest @ least @ rest.T, np.eye(len(rest)))
    return np.append(np.zeros(null), values), np.vstack([shapes[:null] * unit, modes @ rest]), null


def _check_units(kept: int, dropped: int, owed_to_mass: int) -> None:
    edge_dofs = kept + dropped
    kept_without_mass = kept - owed_to_mass
    if kept_without_mass <= edge_dofs / 2 < kept:
        warn(
            f"The mass term makes {kept} of the {edge_dofs} edge dofs into modes: rho and "
            "target are probably in the wrong units. target is a length, and rho should have the "
            "size of the coefficient."
        )
