"""Parts of compiled forms, and the boundary of a mesh, against DOLFINx's own."""

from types import SimpleNamespace

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

from dolfinx_acms._dolfinx import compat
from dolfinx_acms._dolfinx.facets import boundary_nodes
from meshes import WORLD

pytestmark = pytest.mark.ranks(3)

HAS_ENTITY_MAP = hasattr(dmesh, "EntityMap")
HAS_VERTEX_INTEGRALS = hasattr(fem.IntegralType, "ridge")  # they came together


def tagged(mesh, dim):
    """Return tags of 1 on the left and 2 elsewhere."""
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    index_map = mesh.topology.index_map(dim)
    entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    values = np.where(dmesh.compute_midpoints(mesh, dim, entities)[:, 0] < 0.4, 1, 2)
    return dmesh.meshtags(mesh, dim, entities, values.astype(np.int32))


def assembled(whole, parts):
    """Return the local sum of the forms `parts`, in the layout of the form `whole`."""
    if whole.rank == 1:
        return sum(fem.assemble_vector(part).array for part in parts)
    matrix = fem.create_matrix(whole)
    for part in parts:
        fem.assemble_matrix(matrix, part)
    return matrix.data.copy()


def thirds(form, entity_maps=None):
    cells = compat.integration_cells(form)
    subsets = [[rows[rows[:, 0] % 3 == third] for rows in cells] for third in range(3)]
    return [compat.restricted(form, subset, entity_maps) for subset in subsets]


@pytest.mark.parametrize("rank", [1, 2])
def test_restricted_forms_add_up_to_the_whole_and_follow_its_coefficients(rank):
    mesh = dmesh.create_unit_square(WORLD, 6, 5)
    V = fem.functionspace(mesh, ("Lagrange", 2))
    k, g, c = fem.Function(V), fem.Function(V), fem.Constant(mesh, 2.0)
    product = ufl.TestFunction(V) * (ufl.TrialFunction(V) if rank == 2 else 1)
    dx = ufl.Measure("dx", mesh, subdomain_data=tagged(mesh, 2))
    ds = ufl.Measure("ds", mesh, subdomain_data=tagged(mesh, 1))
    form = k * product * dx(2) + c * product * dx + g * product * ds(1) + product * ds
    if HAS_VERTEX_INTEGRALS:
        dP = ufl.Measure("dP", mesh, subdomain_data=tagged(mesh, 0))
        form += g * product * dP(1) + c * product * dP
    compiled = compat.compile_form(form, None, None, None)
    parts = thirds(compiled)
    k.interpolate(lambda x: 1 + x[0])
    g.interpolate(lambda x: 3 + x[1])
    c.value = 5.0
    reference = fem.form(form)
    expected = assembled(reference, [reference])
    assert assembled(compiled, parts) == pytest.approx(expected)
    assert assembled(compiled, parts[:2]) != pytest.approx(expected)
    nothing = [rows[:0] for rows in compat.integration_cells(compiled)]
    assert not assembled(compiled, [compat.restricted(compiled, nothing, None)]).any()


def test_an_integral_whose_tag_has_no_data_is_empty():
    mesh = dmesh.create_unit_square(WORLD, 3, 3)
    v = ufl.TestFunction(fem.functionspace(mesh, ("Lagrange", 1)))
    compiled = compat.compile_form(v * ufl.dx + 2 * v * ufl.dx(3), None, None, None)
    owned = mesh.topology.index_map(2).size_local
    assert [len(rows) for rows in compat.integration_cells(compiled)] == [owned, 0]


def test_a_condition_is_recognized_whether_or_not_its_space_is_wrapped():
    mesh = dmesh.create_unit_square(WORLD, 2, 2)
    V, other = (fem.functionspace(mesh, ("Lagrange", 1)) for _ in range(2))
    wrapped = SimpleNamespace(function_space=V)  # as on DOLFINx's development branch
    for bc in fem.dirichletbc(0.0, np.empty(0, np.int32), V), wrapped:
        assert compat.constrains(bc, V)
        assert not compat.constrains(bc, other)


def test_restricted_forms_read_coefficients_through_entity_maps():
    mesh = dmesh.create_unit_square(WORLD, 6, 6)
    k = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
    k.interpolate(lambda x: 1 + x[0] + 5 * x[1])
    part, cells = dmesh.create_submesh(mesh, 2, tagged(mesh, 2).find(2))[:2]
    maps = [cells] if HAS_ENTITY_MAP else {mesh: cells}
    V = fem.functionspace(part, ("Lagrange", 1))
    form = k * ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx(part)
    compiled = compat.compile_form(form, {}, {}, maps)
    reference = fem.form(form, entity_maps=maps)
    expected = assembled(reference, [reference])
    assert assembled(compiled, thirds(compiled, maps)) == pytest.approx(expected)


@pytest.mark.parametrize("ghosts", [dmesh.GhostMode.none, dmesh.GhostMode.shared_facet])
@pytest.mark.parametrize(
    "cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_boundary_nodes_are_those_of_the_exterior_facets(cell, ghosts):
    cell_type = getattr(dmesh.CellType, cell)
    tdim = dolfinx.cpp.mesh.cell_dim(cell_type)
    if tdim == 1:
        mesh = dmesh.create_unit_interval(WORLD, 9, ghost_mode=ghosts)
    else:
        create = dmesh.create_unit_square if tdim == 2 else dmesh.create_unit_cube
        mesh = create(WORLD, *(5, 4, 1)[:tdim], cell_type=cell_type, ghost_mode=ghosts)
    V = fem.functionspace(mesh, ("Lagrange", 3, (2,)))
    found = boundary_nodes(V)
    x = V.tabulate_dof_coordinates()[:, :tdim]
    assert np.array_equal(found, np.flatnonzero(np.isclose(np.abs(x - 0.5), 0.5).any(axis=1)))


def test_boundary_nodes_are_found_on_prisms():
    mesh = dmesh.create_unit_cube(WORLD, 3, 4, 3, dmesh.CellType.prism)
    V = fem.functionspace(mesh, ("Lagrange", 1))
    expected = np.isclose(np.abs(V.tabulate_dof_coordinates() - 0.5), 0.5).any(axis=1)
    assert np.array_equal(boundary_nodes(V), np.flatnonzero(expected))


def test_a_junction_of_three_pipes_is_not_on_the_boundary():
    points = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0], [-1.0, 0.0]])
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(2,)))
    cells = np.array([[0, 1], [0, 2], [0, 3]])
    extra = {"max_facet_to_cell_links": 3} if HAS_ENTITY_MAP else {}
    mesh = dmesh.create_mesh(MPI.COMM_SELF, cells=cells, x=points, e=domain, **extra)
    V = fem.functionspace(mesh, ("Lagrange", 1))
    ends = V.tabulate_dof_coordinates()[boundary_nodes(V)]
    assert np.linalg.norm(ends, axis=1) == pytest.approx([1, 1, 1])
