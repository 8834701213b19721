"""Loads from the fine space to the subdomains, and solutions back, by one copy of each dof."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from dolfinx_acms._base.indexing import join
from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._decomposition.skeleton import Skeleton
from dolfinx_acms._dolfinx.loads import Load, SparseLoad, owned_entries
from dolfinx_acms._kernels import lanes
from dolfinx_acms._kernels.columns import gather, scatter
from dolfinx_acms._parallel.exchange import route_to_owners

_NOT_FINITE = "{} holds NaN or inf at {{where}}. Give finite sources and fluxes."


class LocalLoads(NamedTuple):
    """Some of a set of loads, on one subdomain."""

    columns: Ints  # their numbers, ascending
    values: Reals  # [dof of the subdomain, load]


class SplitLoads(NamedTuple):
    """Loads on the owned subdomains where they may not be zero, by index in `skeleton.rims`."""

    local: dict[int, LocalLoads]  # zero at the Dirichlet dofs
    fixed: Reals  # [entry of `skeleton.constrained`, load]: what they had there


def are_sparse(loads: Sequence[Load]) -> bool:
    """Tell whether the loads can be split without a pass over the mesh."""
    return all(isinstance(load, SparseLoad) for load in loads)


def split_loads(
    skeleton: Skeleton, name: str, loads: Sequence[Load], room: Reals | None = None
) -> SplitLoads:
    """Return the loads on the subdomains. Dense ones go into `room`, if it is given."""
    if are_sparse(loads):
        return _split_sparse(skeleton, name, cast(Sequence[SparseLoad], loads))
    block, fixed = broken_loads(skeleton, name, loads, room)
    every = np.arange(len(loads))
    local = {i: LocalLoads(every, block[rim.span]) for i, rim in enumerate(skeleton.rims)}
    return SplitLoads(local, fixed)


def broken_loads(
    skeleton: Skeleton, name: str, loads: Sequence[Load], room: Reals | None = None
) -> tuple[Reals, Reals]:
    """Return the loads as columns of broken vectors, and the entries taken from Dirichlet dofs."""
    broken = skeleton.broken
    vectors = [owned_entries(load, broken.fine_size) for load in loads]
    block = _to_broken(skeleton, vectors, room)
    fixed = block[skeleton.constrained]
    block[skeleton.constrained] = 0.0
    flat = block.reshape(-1)
    with np.errstate(all="ignore"):
        is_finite = np.isfinite(flat @ flat)
    broken.raise_at(
        [] if is_finite else np.nonzero(~np.isfinite(block))[0], _NOT_FINITE.format(name)
    )
    return block, fixed


def _to_broken(skeleton: Skeleton, vectors: Sequence[Reals], room: Reals | None) -> Reals:
    """Return fine loads as the columns of a block, which takes the start of `room` if it can."""
    chosen = skeleton.broken.representatives
    shape = (skeleton.broken.size, len(vectors))
    size = shape[0] * shape[1]
    block = lanes.aligned_block(*shape) if room is None else room[:size].reshape(shape)
    for rim in skeleton.rims:
        dofs, rows = chosen.fine_rows[rim.span], block[rim.span]
        for column, vector in enumerate(vectors):
            gather(vector, dofs, rows, column)
    exported = np.column_stack([vector[chosen.exported] for vector in vectors])
    block[chosen.imported] = chosen.route.send(exported)
    return block


def _split_sparse(skeleton: Skeleton, name: str, loads: Sequence[SparseLoad]) -> SplitLoads:
    broken = skeleton.broken
    fine_dofs = join([load.dofs for load in loads], np.int64)
    copies = broken.representatives.copies[fine_dofs]
    route, dofs = route_to_owners(skeleton.team, copies, broken.representatives.ranges)
    values = route.send(join([load.values for load in loads]))
    counts = np.array([len(load.dofs) for load in loads], np.int64)
    columns = route.send(np.repeat(np.arange(len(loads)), counts))

    is_fixed = np.isin(dofs, skeleton.constrained)
    by_dof = np.argsort(skeleton.constrained)
    rows = by_dof[np.searchsorted(skeleton.constrained, dofs[is_fixed], sorter=by_dof)]
    fixed = np.zeros((len(skeleton.constrained), len(loads)))
    fixed[rows, columns[is_fixed]] = values[is_fixed]
    broken.raise_at(dofs[~is_fixed & ~np.isfinite(values)], _NOT_FINITE.format(name))

    free = np.flatnonzero(~is_fixed)
    free = free[np.argsort(dofs[free])]
    cuts = np.searchsorted(dofs[free], broken.bounds)
    local = {}
    for i in np.flatnonzero(np.diff(cuts)).tolist():
        entries = free[cuts[i] : cuts[i + 1]]
        present, column = np.unique(columns[entries], return_inverse=True)
        block = np.zeros((broken.bounds[i + 1] - broken.bounds[i], len(present)))
        block[dofs[entries] - broken.bounds[i], column] = values[entries]
        local[i] = LocalLoads(present, block)
    return SplitLoads(local, fixed)


class FineVectors:
    """Fills fine vectors from the columns of each subdomain's block."""

    def __init__(self, skeleton: Skeleton, vectors: Sequence[Reals]) -> None:
        self._rims = skeleton.rims
        self._chosen = skeleton.broken.representatives
        self._vectors = vectors
        self._replies = np.empty((len(self._chosen.imported), len(vectors)))

    def put(self, i: int, block: Reals) -> None:
        """Take the values on owned subdomain i. Threads may call this."""
        span, arrived = self._rims[i].span, self._chosen.imports[i]
        dofs = self._chosen.fine_rows[span]
        for column, vector in enumerate(self._vectors):
            scatter(block, column, dofs, vector)
        if len(arrived):
            self._replies[arrived] = block[self._chosen.imported[arrived] - span.start]

    def complete(self) -> None:
        """Take the values on other ranks' subdomains. Collective."""
        replies = self._chosen.route.reply(self._replies)
        for vector, values in zip(self._vectors, replies.T, strict=True):
            vector[self._chosen.exported] = values
