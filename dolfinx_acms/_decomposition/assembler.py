"""Assembly by DOLFINx on the broken space, of the cells of some subdomains alone."""

import math
from typing import NamedTuple

import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc
from scipy.sparse import csr_array

from dolfinx_acms._base.indexing import join
from dolfinx_acms._base.temporary import temporary
from dolfinx_acms._base.types import Ints, Mask, Reals
from dolfinx_acms._decomposition.skeleton import Skeleton
from dolfinx_acms._dolfinx import compat
from dolfinx_acms._dolfinx.compiled import CompiledForm
from dolfinx_acms._kernels.sparse import drop_zeros
from dolfinx_acms._parallel.threads import in_threads

_BATCH_ENTRIES = 2**22  # of the cells' matrices on a rank, in one assembly
_FEW_ZEROS = 0.15  # as a share of a matrix's entries
_MOST_BATCHES = 8  # each costs a pass over the cells and the dofs


class _Storage(NamedTuple):
    """A matrix on the broken space, with entries for all cells of some subdomains."""

    subdomains: Mask
    rows: la.MatrixCSR
    owned: PETSc.Mat  # on the same memory


class Assembler:
    """Assembles any form on the broken space, and cuts out the blocks of the subdomains.

    Results are for the marked subdomains that this rank owns, by their index in `skeleton.rims`.
    """

    def __init__(self, skeleton: Skeleton) -> None:
        self._skeleton = skeleton
        self._storage: _Storage | None = None
        self._num_assembled = 0  # subdomains, so far
        self._latest_cells = (b"", np.empty(0, np.int64))
        dofmap = skeleton.broken.space.dofmap
        skeleton.team.agree()
        self._vector = la.vector(dofmap.index_map, dofmap.index_map_bs)

    def matrices(
        self, form: CompiledForm, subdomains: Mask, *, cells_only: bool = False
    ) -> dict[int, csr_array]:
        """Return the matrices of a bilinear form, or of its cell integrals alone."""
        matrices: dict[int, csr_array] = {}
        for batch in self._batches(subdomains):
            if self._storage is None or (batch & ~self._storage.subdomains).any():
                self._storage = None  # so that the new one can take its memory
                self._storage = self._allocate(form, batch)
            matrices |= self._assemble(form, batch & subdomains, self._storage, cells_only)
        self._num_assembled += int(subdomains.sum())
        return dict(sorted(matrices.items()))

    def _batches(self, subdomains: Mask) -> list[Mask]:
        """Return sets of subdomains to assemble in turn, which cover the marked ones.

        A matrix for all is made once and kept, but in 3D it would be a large part of the memory.
        There it is made only when large parts of the mesh are assembled again.
        """
        if self._storage is not None and not (subdomains & ~self._storage.subdomains).any():
            return [subdomains]
        broken = self._skeleton.broken
        topology = broken.fine.mesh.topology
        cells = topology.index_map(topology.dim).size_global / broken.team.size
        entries = cells * (broken.fine.dofmap.list.shape[1] * broken.block_size) ** 2
        share = subdomains.mean()
        count = math.ceil(share * min(entries / _BATCH_ENTRIES, _MOST_BATCHES))
        is_repeated = self._num_assembled >= len(subdomains) and count > 1
        if topology.dim < 3 or entries <= _BATCH_ENTRIES or is_repeated:
            return [np.ones_like(subdomains)]
        turn = np.cumsum(subdomains) % max(count, 1)
        return [subdomains & (turn == k) for k in range(count)]

    def _assemble(
        self, form: CompiledForm, subdomains: Mask, storage: _Storage, cells_only: bool
    ) -> dict[int, csr_array]:
        skeleton = self._skeleton
        rows = storage.rows
        wanted = skeleton.owned_subdomains(subdomains)
        starts = rows.indptr[skeleton.broken.bounds]
        for i in wanted:
            rows.data[starts[i] : starts[i + 1]] = 0.0
        rows.data[starts[-1] :] = 0.0
        fem.assemble_matrix(rows, self._restricted(form, subdomains, cells_only))
        skeleton.team.agree()
        rows.scatter_reverse()
        blocks = (_submatrix(storage.owned, skeleton.rims[i].span) for i in wanted)
        return dict(zip(wanted, in_threads(skeleton.team, _without_zeros, blocks), strict=True))

    def vectors(
        self, form: CompiledForm, subdomains: Mask, *, cells_only: bool = False
    ) -> dict[int, Reals]:
        """Return the vectors of a linear form, or of its cell integrals alone."""
        skeleton = self._skeleton
        restricted = self._restricted(form, subdomains, cells_only)
        values = self._vector.array
        values[:] = 0.0
        fem.assemble_vector(values, restricted)
        skeleton.team.agree()
        self._vector.scatter_reverse(la.InsertMode.add)
        return {
            i: values[skeleton.rims[i].span].copy() for i in skeleton.owned_subdomains(subdomains)
        }

    def subdomains_with_boundary_terms(self, form: CompiledForm) -> Mask:
        """Return which subdomains have an integral of the form that is not over cells."""
        subdomains = self._skeleton.subdomains
        entities = compat.integration_cells(form.current())
        cells = [rows[:, 0] for rows in entities if rows.shape[1] > 1]
        marked = subdomains.of_cell[join(cells, np.int32)]
        return self._skeleton.team.union(marked, len(subdomains.owner))

    def _restricted(self, form: CompiledForm, subdomains: Mask, cells_only: bool) -> fem.Form:
        compiled = form.current()
        if subdomains.all() and not cells_only:
            return compiled
        of_cell = self._skeleton.subdomains.of_cell
        topology = self._skeleton.broken.fine.mesh.topology
        num_cells = topology.index_map(topology.dim).size_local

        def wanted(rows: Ints) -> Ints:
            if rows.shape == (num_cells, 1):  # all of them
                return self._cells_of(subdomains, num_cells)[:, None]
            if cells_only and rows.shape[1] > 1:
                return rows[:0]
            return rows[np.flatnonzero(subdomains[of_cell[rows[:, 0]]])]

        entities = [wanted(rows) for rows in compat.integration_cells(compiled)]
        return form.compiler.restrict(compiled, entities)

    def _cells_of(self, subdomains: Mask, num_cells: int) -> Ints:
        """Return the owned cells of some subdomains. One update asks for the same many times."""
        if self._latest_cells[0] != subdomains.tobytes():
            is_wanted = subdomains.take(self._skeleton.subdomains.of_cell[:num_cells])
            self._latest_cells = (subdomains.tobytes(), np.flatnonzero(is_wanted))
        return self._latest_cells[1]

    def _allocate(self, form: CompiledForm, subdomains: Mask) -> _Storage:
        """Return a matrix for any form on these subdomains, wherever this one integrates."""
        compiled = form.current()
        first, *others = compat.integration_cells(compiled)
        cells = np.flatnonzero(subdomains.take(self._skeleton.subdomains.of_cell))
        entities = np.zeros((len(cells), first.shape[1]), np.int32)
        entities[:, 0] = cells
        everywhere = form.compiler.restrict(compiled, [entities, *(rows[:0] for rows in others)])
        self._skeleton.team.agree()
        # Entries go into DOLFINx's own rows three times as fast as into PETSc's.
        rows = fem.create_matrix(everywhere, la.BlockMode.expanded)
        size = self._skeleton.broken.size
        indptr = rows.indptr[: size + 1].astype(PETSc.IntType)
        indices = np.require(rows.indices[: indptr[-1]], PETSc.IntType)
        csr = (indptr, indices, rows.data[: indptr[-1]])
        owned = PETSc.Mat().createAIJWithArrays(size, csr, comm=PETSc.COMM_SELF)
        return _Storage(subdomains, rows, owned)


def _submatrix(matrix: PETSc.Mat, span: slice) -> tuple[Ints, Ints, Reals]:
    """Cut a diagonal block from a sequential matrix. For a range, PETSc reads those rows only."""
    size = span.stop - span.start
    with (
        temporary(PETSc.IS().createStride(size, span.start, 1, comm=PETSc.COMM_SELF)) as dofs,
        temporary(matrix.createSubMatrix(dofs, dofs)) as block,
    ):
        return block.getValuesCSR()


def _without_zeros(arrays: tuple[Ints, Ints, Reals]) -> csr_array:
    """Drop zeros if they are many. A few are left, since subdomains can then share a pattern."""
    are_many = np.count_nonzero(arrays[2]) < (1 - _FEW_ZEROS) * len(arrays[2])
    indptr, indices, data = drop_zeros(*arrays) if are_many else arrays
    return csr_array((data, indices, indptr), shape=(len(indptr) - 1,) * 2)
