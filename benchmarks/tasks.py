"""The loads and the changes of coefficient that every solver is given. All are seeded."""

from collections.abc import Generator
from functools import cached_property

import numpy as np
from dolfinx import mesh
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.sparse import csr_array

from flows import COMM, Flow, Values
from workloads import BLOCK, WELLS

WAVES = [(0, 0), (1, 0), (0, 1), (1, 2)]  # (i, j) in cos(i pi x) cos(j pi y), on the unit square
# Each smooth load is a row of amplitudes: f = 1, plus the other waves at random.
AMPLITUDES = np.c_[np.ones(BLOCK), np.random.default_rng(0).uniform(-1, 1, (BLOCK, len(WAVES) - 1))]
POINT = (0.37, 0.61, 0.5)
PLACES = [(0.3, 0.25), (0.55, 0.5), (0.75, 0.8)]  # of the local changes
REGION = 80.0  # their side, in feet
FACTOR = 1000.0


class Loads:
    """Assembled loads on the owned dofs. Several are the rows of an array."""

    def __init__(self, flow: Flow) -> None:
        self._flow = flow

    @cached_property
    def waves(self) -> Values:
        """The loads that the smooth ones combine, with lumped masses. The first is f = 1."""
        x, y = (np.pi * self._flow.nodes / self._flow.cells).T[:2]
        return self._flow.load() * np.array([np.cos(i * x) * np.cos(j * y) for i, j in WAVES])

    def smooth(self, count: int) -> Values:
        """Return the first of the smooth loads."""
        return AMPLITUDES[:count] @ self.waves

    def point(self) -> Values:
        """Return a unit load at one node."""
        return self._at_nodes(np.array([POINT[: len(self._flow.cells)]])).toarray()[:, 0]

    @cached_property
    def wells(self) -> csr_array:
        """Unit loads at nodes all over the field, as columns."""
        shape = (WELLS, len(self._flow.cells))
        return self._at_nodes(np.random.default_rng(1).uniform(0.05, 0.95, shape))

    def wells_matrix(self) -> PETSc.Mat:
        """Return the wells as `point_loads` would, without its search of the mesh."""
        wells = self.wells
        rows = (wells.indptr.astype(PETSc.IntType), wells.indices.astype(PETSc.IntType), wells.data)
        sizes = ((self._flow.owned, None), (None, WELLS))
        return PETSc.Mat().createAIJ(sizes, csr=rows, comm=COMM)

    def _at_nodes(self, places: Values) -> csr_array:
        flow = self._flow
        nodes = np.rint(places * flow.cells).astype(np.int64)
        numbers = np.ravel_multi_index(tuple(nodes.T), tuple(flow.cells + 1))
        near = np.flatnonzero(np.isin(flow.grid_order, numbers))
        rows, columns = np.nonzero(flow.grid_order[near, None] == numbers)
        return csr_array((np.ones(len(rows)), (near[rows], columns)), (flow.owned, len(places)))


def changes(flow: Flow) -> Generator[int, None, None]:
    """Change the permeability at one place after another, then everywhere, and yield after each.

    The field is put back at the end, or when the iterator is closed.
    """
    values = flow.fields[0].x.array
    original = values.copy()
    cells: NDArray[np.int32] = np.arange(len(values), dtype=np.int32)
    centres = np.empty((len(values), 2))
    dofs = flow.fields[0].function_space.dofmap.list[:, 0]
    centres[dofs] = mesh.compute_midpoints(flow.mesh, 2, cells)[:, :2]
    extent = flow.cells * flow.spacing
    try:
        for number, place in enumerate(PLACES):
            values[(np.abs(centres - place * extent) < REGION / 2).all(axis=1)] *= FACTOR
            yield number
        values *= np.exp(np.sin(7 * centres / extent).sum(axis=1))
        yield len(PLACES)
    finally:
        values[:] = original
