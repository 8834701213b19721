"""All calls into DOLFINx's C++ layer, and all that differs between its releases."""

from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import cpp, fem
from dolfinx.common import IndexMap
from dolfinx.mesh import CellType, Mesh, MeshTags

from dolfinx_acms._base.types import Ints
from dolfinx_acms._parallel.numbering import global_indices

_IS_0_9 = dolfinx.__version__.startswith("0.9.")
_INDEX_MAP_TAG = 1709  # any tag that no other message in flight uses


def initialize_like(space: fem.FunctionSpace, original: fem.FunctionSpace) -> None:
    """Initialize a new Python space on the C++ object of another."""
    fem.FunctionSpace.__init__(space, original.mesh, original.ufl_element(), original._cpp_object)


def renumbered_space(
    space: fem.FunctionSpace, cell_nodes: Ints, owned: int, ghosts: Ints, owners: Ints
) -> fem.FunctionSpace:
    """Return a space of the same element whose cells have other nodes, the owned ones first."""
    mesh, dofmap = space.mesh, space.dofmap
    tag = () if _IS_0_9 else (_INDEX_MAP_TAG,)
    index_map = IndexMap(mesh.comm, owned, ghosts.astype(np.int64), owners.astype(np.int32), *tag)
    cells = cpp.graph.AdjacencyList_int32(cell_nodes)
    new = cpp.fem.DofMap(dofmap.dof_layout, index_map, dofmap.index_map_bs, cells, dofmap.bs)
    shape = (space.value_shape,) if _IS_0_9 else ()
    element = space._cpp_object.element
    cpp_space = cpp.fem.FunctionSpace_float64(mesh._cpp_object, element, new, *shape)
    return fem.FunctionSpace(mesh, space.ufl_element(), cpp_space)


def is_same_space(space: fem.FunctionSpace, other: fem.FunctionSpace) -> bool:
    """Tell whether DOLFINx's assemblers take the two for one space."""
    return space._cpp_object is other._cpp_object


def constrains(bc: fem.DirichletBC, space: fem.FunctionSpace) -> bool:
    """Tell whether a condition is on the space or on one of its components."""
    return space._cpp_object.contains(bc.function_space)


def constrained_dofs(bc: fem.DirichletBC) -> Ints:
    """Return the local dofs of a condition, ghosts too."""
    return bc._cpp_object.dof_indices()[0]


def are_tags_of(tags: MeshTags, mesh: Mesh) -> bool:
    """Tell whether tags were made for this very mesh."""
    return tags._cpp_object.topology is _topology(mesh)


def _topology(mesh: Mesh) -> Any:
    return getattr(mesh.topology, "_cpp_object", mesh.topology)


def cell_geometry(mesh: Mesh) -> Ints:
    """Return the geometry nodes of each local cell, its corners first."""
    return mesh.geometry.dofmap if _IS_0_9 else mesh.geometry.dofmaps[0]


def facet_geometry(mesh: Mesh, facets: Ints) -> Ints:
    """Return the geometry nodes of some facets. DOLFINx 0.9 aborts when it is given none."""
    dim = mesh.topology.dim - 1
    if len(facets):
        return dolfinx.mesh.entities_to_geometry(mesh, dim, facets)
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    return np.empty((0, len(element.entity_closure_dofs[dim][0])), np.int32)


def partition_graph(comm: MPI.Intracomm, parts: int, indptr: Ints, indices: Ints) -> Ints:
    """Return the part of each local node of a distributed graph, whose indices are global."""
    graph = cpp.graph.AdjacencyList_int64(indices.astype(np.int64), indptr.astype(np.int32))
    partitioner = getattr(cpp.graph, "partitioner_scotch", cpp.graph.partitioner)()
    return partitioner(comm, parts, graph, False).array.copy()


def refine(mesh: Mesh) -> tuple[Mesh, Ints]:
    """Refine uniformly, with every cell left on its rank. Return each owned cell's parent too."""
    tdim = mesh.topology.dim
    for dim in range(1, tdim):
        mesh.topology.create_entities(dim)
    if mesh.topology.cell_type in (CellType.quadrilateral, CellType.hexahedron):
        if _IS_0_9:
            raise ValueError("DOLFINx 0.9 refines simplices only: give coarse_mesh such cells.")
        fine = dolfinx.mesh.uniform_refine(mesh)
        parents = np.arange(mesh.topology.index_map(tdim).size_local).repeat(2**tdim)
    else:
        option = dolfinx.mesh.RefinementOption.parent_cell
        fine, parents, _ = dolfinx.mesh.refine(mesh, partitioner=None, option=option)
    cells = fine.topology.index_map(tdim)
    made_as = np.asarray(fine.topology.original_cell_index[: cells.size_local])
    return fine, parents[made_as - cells.local_range[0]]


def in_dimension(mesh: Mesh, gdim: int) -> Mesh:
    """Make a mesh anew with fewer coordinates: `uniform_refine` always returns three."""
    nodes, owned = mesh.geometry.index_map(), mesh.topology.index_map(mesh.topology.dim).size_local
    cells = global_indices(nodes)[cell_geometry(mesh)[:owned]]
    element = basix.ufl.element("Lagrange", mesh.basix_cell(), 1, shape=(gdim,))
    points = mesh.geometry.x[: nodes.size_local, :gdim].copy()
    return dolfinx.mesh.create_mesh(mesh.comm, cells=cells, x=points, e=ufl.Mesh(element))
