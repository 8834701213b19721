"""Stage 5: the modes of each edge, from Sh psi = alpha St psi.

Sh sums, over the edge's subdomains, the energy of the extension by zero along the rim, plus its
mass over target^2. St sums the least energies, with the other edges free. As St may be singular,
the pencil is solved for 1 / alpha.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from dolfinx_acms._algebra.blocks import Blocks
from dolfinx_acms._algebra.pencils import DensePencils
from dolfinx_acms._base.errors import warn
from dolfinx_acms._base.progress import Progress
from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._inputs.options import Options
from dolfinx_acms._kernels import dense
from dolfinx_acms._stages.skeleton import Rim, Skeleton
from dolfinx_acms._stages.substructures import Substructures

_NULL = 1e-13  # of 1 / alpha, or of Sh against the diagonal: zero, to rounding
_TIE = 1e-9  # an eigenvalue this close below alpha_stab is kept, so that equal ones stay together


@dataclass(frozen=True)
class EdgeModes:
    """The modes of the held edges, kept ones first. The counts are by part, and on all ranks."""

    vectors: Blocks  # as rows, Sh-orthonormal
    reciprocals: Blocks  # one row of 1 / alpha, ascending; exactly 0 where St has no energy
    kept: Ints
    dropped: Ints
    largest_dropped: float  # the largest eigenvalue among all modes not kept, or 1
    couplings: list[Reals]  # per owned subdomain, Sigma_eV for all its edges e

    def fine_scales(self, edge: int) -> Reals:
        """Return the modes of an edge that were not kept, as rows."""
        return self.vectors[edge][self.kept[edge] :]

    def eigenvalues(self, edge: int) -> Reals:
        """Return the eigenvalues of an edge, largest first."""
        with np.errstate(divide="ignore"):
            return 1 / self.reciprocals[edge][0]


def find_edge_modes(
    substructures: Substructures,
    masses: list[csr_array] | None,
    options: Options,
    progress: Progress,
) -> EdgeModes:
    """Solve each edge's eigenproblem on its owner, and give the modes to its holders."""
    skeleton = substructures.skeleton
    team, parts = skeleton.team, skeleton.parts
    stiff, least, couplings = _energies(substructures)
    mass = _masses(substructures, masses, options.target)
    scales = _rounding_scales(substructures)

    vectors = skeleton.edge_squares()
    reciprocals = Blocks(np.minimum(vectors.heights, 1), vectors.heights)
    kept, owed_to_mass, smallest = np.zeros(len(parts.sizes), np.int64), 0, 1.0
    threshold = -1.0 if math.isinf(options.alpha_stab) else (1 + _TIE) / options.alpha_stab
    with DensePencils(int(vectors.heights.max(initial=0))) as pencils:
        for edge in progress.track([e for e in skeleton.edges if parts.owner[e] == team.rank]):
            whole = stiff[edge] if mass is None else stiff[edge] + mass[edge]
            scale = scales[skeleton.bounds[edge] : skeleton.bounds[edge + 1]]
            values, modes, null = _solve(pencils, least[edge], whole, scale)
            values[values < _NULL] = 0.0
            reciprocals[edge][0], vectors[edge][:] = values, modes
            kept[edge] = count = max(null, int(values.searchsorted(threshold, "right")))
            if count < len(values):
                smallest = min(smallest, values[count])
            if mass is not None:
                energies = np.sum(modes[:count] @ stiff[edge] * modes[:count], axis=1)
                owed_to_mass += int(np.count_nonzero(values[:count] > threshold * energies))

    edges, ranks = parts.holders[: parts.num_edges].nonzero()
    solved = parts.owner[edges] == team.rank
    vectors.send(team, edges[solved], ranks[solved])
    reciprocals.send(team, edges[solved], ranks[solved])
    kept, smallest = team.sum(kept), -team.max(-float(smallest))
    dropped = parts.sizes * parts.is_edge - kept
    _check_units(int(kept.sum()), int(dropped.sum()), team.sum(owed_to_mass))
    largest = 1 / smallest if smallest else math.inf
    return EdgeModes(vectors, reciprocals, kept, dropped, largest, couplings)


def _energies(substructures: Substructures) -> tuple[Blocks, Blocks, list[Reals]]:
    """Return the sums of S_ee^t and of St_ee^t for each edge, and Sigma^t_eV for each subdomain."""
    skeleton = substructures.skeleton
    stiff, least, couplings = skeleton.edge_squares(), skeleton.edge_squares(), []
    for i, rim in enumerate(skeleton.rims):
        schur, size = substructures.schur[i], rim.bounds[-1]
        sigma = schur[:size].copy()
        if size:
            dense.complement_each(sigma, rim.bounds, substructures.diagonal[rim.span][rim.dofs])
        stiff.add_diagonal_blocks(rim.edges, schur)
        least.add_diagonal_blocks(rim.edges, sigma)
        couplings.append(sigma[:, size:].copy())
    skeleton.complete_edges(stiff)
    skeleton.complete_edges(least)
    return stiff, least, couplings


def _masses(
    substructures: Substructures, masses: list[csr_array] | None, target: float | None
) -> Blocks | None:
    """Return the sum of M_ee^t / target^2 for each edge."""
    if masses is None or target is None:
        return None
    skeleton = substructures.skeleton
    total = skeleton.edge_squares()
    for i, rim in enumerate(skeleton.rims):
        for edge, first in zip(rim.edges, rim.bounds[:-1], strict=True):
            spikes = np.eye(len(rim.dofs), total.heights[edge], -first)
            extensions = substructures.extend_columns(i, spikes)
            total[edge][:] += extensions.T @ (masses[i] @ extensions) / target**2
    skeleton.complete_edges(total)
    return total


def _rounding_scales(substructures: Substructures) -> Reals:
    """Return, as a trace, the sizes against which an energy on an edge counts as zero."""

    def on(rim: Rim) -> Reals:
        diagonal = substructures.diagonal[rim.span]
        # An edge that is a whole rim moves all of the subdomain, and collects all its rounding.
        return diagonal[rim.dofs] + (diagonal.sum() / len(rim.dofs) if len(rim.parts) == 1 else 0)

    skeleton: Skeleton = substructures.skeleton
    on_rims = np.concatenate([np.empty(0), *map(on, skeleton.rims)])
    return skeleton.complete(skeleton.add_rims(on_rims))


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
    if kept > dropped and kept - owed_to_mass <= dropped + owed_to_mass:
        warn(
            f"The mass term makes {kept} of the {kept + dropped} edge dofs into modes: rho and "
            "target are probably in the wrong units. target is a length, and rho should have the "
            "size of the coefficient."
        )
