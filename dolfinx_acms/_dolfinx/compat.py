"""All calls into DOLFINx's C++ layer, and all that differs between its releases.

Each difference is found by its feature, never by a version, so that a new release has a chance.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx import cpp, fem
from dolfinx.mesh import CellType, Mesh, MeshTags

from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._parallel.numbering import global_indices

_INDEX_MAP_TAG = 1709  # any tag that no other message in flight uses
_NEEDS_MAPS = "The form spans several meshes. Pass the entity_maps that relate them."
_MOST_LISTED = np.iinfo(np.int8).max  # coefficients of a form that is made from its kernels


class _Integral(NamedTuple):
    kind: fem.IntegralType
    kernel: int  # the address of its compiled function
    coefficients: Ints  # which of the form's it reads
    entities: Ints  # on the mesh of the arguments


class Field(NamedTuple):
    """The coordinates of a mesh, or the values of a coefficient."""

    values: Reals  # by node
    owner: Any  # the C++ mesh or space that numbers the nodes
    is_on_mesh: bool  # that of the form's arguments

    def cell_nodes(self) -> Ints:
        """Return the nodes of each local cell."""
        is_mesh = hasattr(self.owner, "geometry")
        return cell_geometry(self.owner) if is_mesh else self.owner.dofmap.map()


class _CompiledForm(fem.Form):  # type: ignore[misc]
    """A compiled form that keeps what DOLFINx does not give back."""

    def __init__(
        self, compiled: fem.Form, integrals: list[_Integral], constants: list[Any]
    ) -> None:
        self.__dict__.update(vars(compiled))  # its initializer is internal, and may change
        self.integrals = integrals
        self.cpp_constants = constants


def compile_form(
    form: ufl.Form,
    form_compiler_options: dict[str, Any] | None,
    jit_options: dict[str, Any] | None,
    entity_maps: Any,
) -> fem.Form:
    """Compile a form. Collective.

    `entity_maps` is None, or as `fem.form` takes it: a dict in DOLFINx 0.9, and then a list.
    """
    compiled = fem.form(
        form,
        form_compiler_options=dict(form_compiler_options or {}),  # DOLFINx writes to it
        jit_options=jit_options,
        **({"entity_maps": entity_maps} if entity_maps else {}),
    )
    if compiled.ufcx_form is None:  # a zero form
        return _CompiledForm(compiled, [], [])
    constants = [constant._cpp_object for constant in form.constants()]
    return _CompiledForm(compiled, list(_integrals(form, compiled, entity_maps)), constants)


def moved(compiled: fem.Form, space: fem.FunctionSpace, entity_maps: Any) -> fem.Form:
    """Return a form from `fem.form` as `compile_form` would, with its arguments in a space.

    Not every DOLFINx hands out the constants, so it has one of its own: see `copy_constants`.
    """
    constants = [cpp.fem.Constant_float64(np.append(constants_of(compiled), 0.0))]
    form = _CompiledForm(compiled, list(_integrals(None, compiled, entity_maps)), constants)
    try:
        return _rebuilt(form, form.integrals, [space._cpp_object] * form.rank, entity_maps)
    except (IndexError, RuntimeError) as error:
        raise ValueError(f"{_NEEDS_MAPS} DOLFINx says: {error}") from error


def constants_of(compiled: fem.Form) -> Reals:
    """Return the values of all constants of a compiled form, end to end."""
    return cpp.fem.pack_constants(compiled._cpp_object)


def copy_constants(compiled: fem.Form, into: fem.Form) -> None:
    """Give a form from `moved` the current constants of its original."""
    into.cpp_constants[0].value[:-1] = constants_of(compiled)


def has_arguments_in(compiled: fem.Form, space: fem.FunctionSpace) -> bool:
    """Tell whether all arguments of a compiled form are in a space."""
    return all(_unwrapped(each) is space._cpp_object for each in compiled.function_spaces)


def fields_of(form: fem.Form) -> list[Field]:
    """Return the coordinates and the coefficients that a compiled form reads, not copied."""
    own_mesh = form._cpp_object.function_spaces[0].mesh
    coefficients = []
    meshes = [own_mesh, form._cpp_object.mesh]
    for function in form._cpp_object.coefficients:
        space = function.function_space
        values = function.x.array.reshape(-1, space.dofmap.bs)
        coefficients.append(Field(values, space, space.mesh is own_mesh))
        meshes.append(space.mesh)
    distinct = {id(mesh): mesh for mesh in meshes}.values()
    return [Field(mesh.geometry.x, mesh, mesh is own_mesh) for mesh in distinct] + coefficients


def is_field_in(field: Field, space: fem.FunctionSpace) -> bool:
    """Tell whether a field is a function in a space."""
    return field.owner is space._cpp_object


def _integrals(form: ufl.Form | None, compiled: fem.Form, entity_maps: Any) -> Iterator[_Integral]:
    """Yield the integrals in the order of UFCx, which groups them by kind."""
    ufcx = compiled.ufcx_form
    for kind in sorted(compiled.integral_types, key=lambda kind: kind.value):
        start = ufcx.form_integral_offsets[kind.value]
        for place in range(start, ufcx.form_integral_offsets[kind.value + 1]):
            integral = ufcx.form_integrals[place]
            kernel = int(compiled.module.ffi.cast("uintptr_t", integral.tabulate_tensor_float64))
            read = [k for k in range(ufcx.num_coefficients) if integral.enabled_coefficients[k]]
            entities = _entities(form, compiled, kind, place - start, ufcx.form_integral_ids[place])
            width = {"cell": 1, "interior_facet": 4}.get(kind.name, 2)
            rows = _across_meshes(compiled, entities.reshape(-1, width), entity_maps, back=False)
            yield _Integral(kind, kernel, np.array(read, np.int64), rows)


def _entities(
    form: ufl.Form | None, compiled: fem.Form, kind: fem.IntegralType, place: int, tag: int
) -> Ints:
    """Return the flat entities of an integral, which has this place among those of its kind."""
    cpp_form = compiled._cpp_object
    if not hasattr(cpp_form, "num_integrals"):  # 0.9 knows an integral by its tag
        is_present = tag in cpp_form.integral_ids(kind)
        return np.array(cpp_form.domains(kind, tag) if is_present else [], np.int32)
    if kind.name in ("cell", "exterior_facet", "interior_facet"):
        try:
            return np.array(cpp_form.domains(kind, place), np.int32)
        except (IndexError, RuntimeError):  # DOLFINx drops an integral whose tag has no data
            if tag < 0:
                raise
            return np.empty(0, np.int32)
    # DOLFINx does not hand out those of vertex and ridge integrals, so they are found again.
    if tag >= 0:
        if form is None:
            raise ValueError("A compiled form hides its dP integrals. Pass the UFL form.")
        [by_kind] = form.subdomain_data().values()
        domains = fem.forms.get_integration_domains(kind, by_kind[kind.name][0], [tag])
        return np.array(dict(domains).get(tag, []), np.int32)
    topology = cpp_form.mesh.topology
    dim = 0 if kind.name == "vertex" else topology.dim - 2
    owned = np.arange(topology.index_map(dim).size_local, dtype=np.int32)
    return np.array(cpp.fem.compute_integration_domains(kind, topology, owned), np.int32)


def _across_meshes(form: fem.Form, rows: Ints, entity_maps: Any, *, back: bool) -> Ints:
    """Turn cells of the mesh of a bilinear form's measure into those of its arguments, or back."""
    mesh = form._cpp_object.mesh
    own_mesh = form._cpp_object.function_spaces[0].mesh if form.rank == 2 else mesh
    if own_mesh is mesh:
        return rows
    if own_mesh.topology.dim != mesh.topology.dim:
        raise ValueError("a is on a mesh of facets. Write it with that mesh's own dx, not with ds.")
    rows = rows.copy()
    cells = np.ascontiguousarray(rows[:, ::2], np.int32).ravel()
    rows[:, ::2] = _map_cells(mesh, own_mesh, cells, entity_maps, back).reshape(rows[:, ::2].shape)
    if (rows < 0).any():
        raise ValueError("a integrates over cells that its space lacks. Use a measure of its mesh.")
    return rows


def _map_cells(mesh: Any, other: Any, cells: Ints, entity_maps: Any, back: bool) -> Ints:
    maps = _cpp_entity_maps(entity_maps)
    if isinstance(maps, dict) and other in maps:  # 0.9 has an array from `mesh` to `other`
        forth = np.asarray(maps[other])
        inverse = np.full(max(forth.max(initial=-1), cells.max(initial=-1)) + 1, -1)
        inverse[forth[forth >= 0]] = np.flatnonzero(forth >= 0)
        return (inverse if back else forth)[cells]
    for each in maps if isinstance(maps, list) else []:
        if {id(each.topology), id(each.sub_topology)} == {id(mesh.topology), id(other.topology)}:
            to_submesh = (each.sub_topology is other.topology) != back
            return each.sub_topology_to_topology(cells, to_submesh)
    raise ValueError(_NEEDS_MAPS)


def integration_cells(form: fem.Form) -> list[Ints]:
    """Return the entities of each integral of a form from `compile_form`, in a fixed order.

    A row holds a cell, or a cell and the local number of its facet or vertex; for an interior
    facet, two such pairs. The cell of a vertex may be a ghost. The arrays are the form's own.
    """
    return [integral.entities for integral in form.integrals]


def restricted(form: fem.Form, entities: list[Ints], entity_maps: Any) -> fem.Form:
    """Return a form from `compile_form` on some rows of each of its `integration_cells`.

    Nothing is compiled or communicated, and coefficients and constants are shared. The work does
    not grow with the mesh, except that DOLFINx copies or inverts `entity_maps`.
    """
    integrals = [
        integral._replace(entities=np.ascontiguousarray(rows, np.int32))
        for integral, rows in zip(form.integrals, entities, strict=True)
    ]
    return _rebuilt(form, integrals, form._cpp_object.function_spaces, entity_maps)


def _rebuilt(
    form: fem.Form, integrals: list[_Integral], spaces: list[Any], entity_maps: Any
) -> fem.Form:
    """Return a form with the same kernels and inputs, on other entities and spaces."""
    whole = form._cpp_object
    by_kind: dict[fem.IntegralType, list[tuple[int, int, Ints, Ints]]] = {}
    for kind, kernel, coefficients, rows in integrals:
        listed = by_kind.setdefault(kind, [])
        entities = _across_meshes(form, rows, entity_maps, back=True).ravel()
        listed.append((len(listed), kernel, entities, coefficients.astype(np.int8)))
    inputs = (whole.coefficients, form.cpp_constants)
    meshes = (_cpp_entity_maps(entity_maps), whole.mesh)
    part = _CompiledForm(form, integrals, form.cpp_constants)
    if len(whole.coefficients) <= _MOST_LISTED:
        permutes = whole.needs_facet_permutations
        part._cpp_object = type(whole)(spaces, by_kind, *inputs, permutes, *meshes)
    else:
        regions = {kind: [(i, rows) for i, _, rows, _ in each] for kind, each in by_kind.items()}
        part._cpp_object = _from_ufcx(form, spaces, *inputs, regions, *meshes)
    return part


def _from_ufcx(form: fem.Form, spaces: Any, coefficients: Any, constants: Any, *rest: Any) -> Any:
    """Make a C++ form from a copy of its UFCx description, in which integral i has the tag i.

    The constructor that takes kernels lists their coefficients in 8 bits.
    """
    ffi = form.module.ffi
    regions = rest[0]
    tags = ffi.new("int[]", [tag for each in regions.values() for tag, _ in each])
    description = ffi.new("ufcx_form *", form.ufcx_form)
    description.form_integral_ids = tags
    description.num_constants = len(constants)
    address = int(ffi.cast("uintptr_t", description))
    is_listed = hasattr(form._cpp_object, "num_integrals")  # from 0.10 on
    make = type(form._cpp_object)
    return make([address] if is_listed else address, spaces, coefficients, constants, *rest)


def on_facets(
    form: fem.Form, twin: ufl.Form, facets: Ints, options: dict[str, Any], entity_maps: Any
) -> fem.Form:
    """Return a compiled cell integral as one over some facets, each a cell and a local number.

    `twin` is the same integrand times ds, and `options` are those of `dolfinx.jit.ffcx_jit`.
    `fem.form` would first create all facets of the mesh, which takes as long as an assembly.
    """
    ufcx, module, _ = dolfinx.jit.ffcx_jit(form.mesh.comm, twin, **options)
    kernel = int(module.ffi.cast("uintptr_t", ufcx.form_integrals[0].tabulate_tensor_float64))
    [integral] = form.integrals
    integral = integral._replace(kind=fem.IntegralType.exterior_facet, kernel=kernel)
    grafted = _CompiledForm(form, [integral], form.cpp_constants)
    grafted.facet_module = module  # the kernel lives as long as this does
    return restricted(grafted, [facets], entity_maps)


def _cpp_entity_maps(entity_maps: Any) -> Any:
    if hasattr(dolfinx.mesh, "EntityMap"):
        return [entity_map._cpp_object for entity_map in entity_maps or []]
    return {mesh._cpp_object: entities for mesh, entities in (entity_maps or {}).items()}


def initialize_like(space: fem.FunctionSpace, original: fem.FunctionSpace) -> None:
    """Initialize a new Python space on the C++ object of another."""
    fem.FunctionSpace.__init__(space, original.mesh, original.ufl_element(), original._cpp_object)


def _unwrapped(item: Any) -> Any:
    """Return a C++ object. Each release of DOLFINx wraps more of them in Python classes."""
    return getattr(item, "_cpp_object", item)


def renumbered_space(
    space: fem.FunctionSpace, cell_nodes: Ints, owned: int, ghosts: Ints, owners: Ints
) -> fem.FunctionSpace:
    """Return a space of the same element whose cells have other nodes, the owned ones first."""
    mesh = space.mesh
    original = space._cpp_object
    old = original.dofmap
    index_map = _index_map(mesh.comm, owned, ghosts.astype(np.int64), owners.astype(np.int32))
    cells = cpp.graph.AdjacencyList_int32(cell_nodes)
    new = cpp.fem.DofMap(old.dof_layout, index_map, old.index_map_bs, cells, old.bs)
    shape = () if hasattr(original.element, "value_shape") else (space.value_shape,)  # as in 0.9
    cpp_space = cpp.fem.FunctionSpace_float64(mesh._cpp_object, original.element, new, *shape)
    return fem.FunctionSpace(mesh, space.ufl_element(), cpp_space)


def _index_map(comm: MPI.Intracomm, owned: int, ghosts: Ints, owners: Ints) -> Any:
    # 0.9 takes no tag, and a call that it refuses leaks an object for each ghost.
    tag = [_INDEX_MAP_TAG] if "tag:" in cpp.common.IndexMap.__init__.__doc__ else []
    return cpp.common.IndexMap(comm, owned, ghosts, owners, *tag)


def is_same_space(space: fem.FunctionSpace, other: fem.FunctionSpace) -> bool:
    """Tell whether DOLFINx's assemblers take the two for one space."""
    return space._cpp_object is other._cpp_object


def constrains(bc: fem.DirichletBC, space: fem.FunctionSpace) -> bool:
    """Tell whether a condition is on the space or on one of its components."""
    return space._cpp_object.contains(_unwrapped(bc.function_space))


def constrained_dofs(bc: fem.DirichletBC) -> Ints:
    """Return the local dofs of a condition, ghosts too."""
    return bc._cpp_object.dof_indices()[0]


def are_tags_of(tags: MeshTags, mesh: Mesh) -> bool:
    """Tell whether tags were made for this very mesh."""
    return tags._cpp_object.topology is _unwrapped(mesh.topology)


def cell_geometry(mesh: Mesh) -> Ints:
    """Return the geometry nodes of each local cell, its corners first. It may be a new copy."""
    dofmaps = getattr(mesh.geometry, "dofmaps", None)  # absent or a method before 0.11
    return dofmaps[0] if isinstance(dofmaps, Sequence) else mesh.geometry.dofmap


def pull_back(mesh: Mesh, cell_nodes: Ints, point: Reals) -> Reals:
    """Return as a row a point's reference coordinates in the cell with these geometry nodes."""
    geometry = mesh.geometry
    element = geometry.cmaps[0] if hasattr(geometry, "cmaps") else geometry.cmap
    nodes = geometry.x[cell_nodes, : geometry.dim]
    origin = nodes[0]  # far from it, as in map coordinates, Newton's method would not converge
    return element.pull_back(point[None, : geometry.dim] - origin, nodes - origin)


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
    try:
        return partitioner(comm, parts, graph, False).array.copy()
    except TypeError:  # after 0.11 it takes the weights of nodes and of edges
        return partitioner(comm, parts, graph, None, None, False).array.copy()


def refine(mesh: Mesh) -> tuple[Mesh, Ints]:
    """Refine uniformly, with every cell left on its rank. Return each owned cell's parent too."""
    tdim = mesh.topology.dim
    for dim in range(1, tdim):
        mesh.topology.create_entities(dim)
    if mesh.topology.cell_type in (CellType.quadrilateral, CellType.hexahedron):
        if not hasattr(dolfinx.mesh, "uniform_refine"):
            raise ValueError("This DOLFINx refines simplices only: give coarse_mesh such cells.")
        fine = dolfinx.mesh.uniform_refine(mesh, partitioner=None)
        parents = np.arange(mesh.topology.index_map(tdim).size_local).repeat(2**tdim)
    else:
        option = dolfinx.mesh.RefinementOption.parent_cell
        fine, parents, _ = dolfinx.mesh.refine(mesh, partitioner=None, option=option)
    cells = fine.topology.index_map(tdim)
    made_as = np.asarray(fine.topology.original_cell_index[: cells.size_local])
    made_as = made_as - cells.local_range[0]
    if len(made_as) != len(parents) or not ((made_as >= 0) & (made_as < len(parents))).all():
        raise RuntimeError("This DOLFINx moved cells between ranks as it refined. Use 0.9 to 0.11.")
    return fine, parents[made_as]


def in_dimension(mesh: Mesh, gdim: int) -> Mesh:
    """Make a mesh anew with fewer coordinates: `uniform_refine` always returns three."""
    nodes = mesh.geometry.index_map()
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    cells = global_indices(nodes)[cell_geometry(mesh)[:owned]]
    element = basix.ufl.element("Lagrange", mesh.basix_cell(), 1, shape=(gdim,))
    points = mesh.geometry.x[: nodes.size_local, :gdim].copy()
    return dolfinx.mesh.create_mesh(mesh.comm, cells=cells, x=points, e=ufl.Mesh(element))
