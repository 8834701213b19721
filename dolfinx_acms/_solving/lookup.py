"""Find single basis functions, to look at them."""

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from dolfinx_acms._base.indexing import ranges
from dolfinx_acms._basis.basis import Basis
from dolfinx_acms._inputs import checks


def unit_function(basis: Basis, number: int) -> fem.Function:
    """Return the basis function of this number."""
    x = 1.0 * (basis.numbering.numbers == number)[:, None]
    return basis.skeleton.broken.function(basis.expand(x))


def mode_number(basis: Basis, edge: int, mode: int) -> int:
    """Return the number of the function of a kept mode."""
    edge = checks.integer("edge", edge, 0, basis.skeleton.parts.num_edges)
    kept = int(basis.modes.kept[edge])
    mode = checks.integer(f"mode (edge {edge} keeps {kept})", mode, 0, kept)
    checks.same_on_all_ranks(basis.skeleton.team, edge=edge, mode=mode)
    return int(basis.numbering.first_global[edge]) + mode


def nearest_vertex_number(basis: Basis, point: ArrayLike, component: int) -> int:
    """Return the number of the function of the nearest vertex at which a component is free."""
    skeleton = basis.skeleton
    broken = skeleton.broken
    parts = skeleton.parts
    component = checks.integer("component", component, 0, broken.block_size)
    gdim = broken.fine.mesh.geometry.dim
    wanted = np.asarray(point)
    if wanted.dtype.kind not in "iuf":
        raise TypeError(f"point must hold numbers, not {point!r}.")
    if wanted.shape not in ((gdim,), (3,)) or not np.isfinite(wanted).all():
        raise ValueError(f"point must be {gdim} finite coordinates, not {point!r}.")
    checks.same_on_all_ranks(skeleton.team, point=wanted.tolist(), component=component)

    held = parts.is_vertex & skeleton.held
    numbers = ranges(basis.numbering.first_global[np.flatnonzero(held)], parts.sizes[held])
    dofs = skeleton.trace_of(np.arange(len(broken.fine_dofs)))[skeleton.spread(held)]
    points = broken.coordinates()[dofs]
    table = np.column_stack([points, numbers])[dofs % broken.block_size == component]
    table = skeleton.team.concatenate(table)
    if not len(table):
        raise ValueError(f"No vertex is near the point: component {component} has none at all.")
    # Ties go to the lowest coordinates, whatever the rounding and the number of ranks.
    distances = np.linalg.norm(table[:, :-1] - wanted[:gdim], axis=1)
    return int(min(table[distances <= distances.min() * (1 + 1e-10)].tolist())[-1])
