"""Periodic cells, their laws, and a dense reference that shares no code with the package."""

import itertools

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from scipy.sparse import diags_array, eye_array, kron, vstack
from scipy.sparse.linalg import spsolve
from ufl import TestFunction, TrialFunction, dx, grad, inner

import meshes
from meshes import WORLD
from problems import gathered, matrix

PAIRS = {2: [(0, 0), (1, 1), (0, 1)], 3: [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]}
OBLIQUE = {2: [(2, 0.3), (0.7, 1)], 3: [(1, 0, 0.2), (0.4, 1.5, 0), (0.1, -0.3, 0.8)]}


def box(cell, n, periods=None, origin=0.0):
    """Return the unit square or cube, or its image under the periods."""
    mesh = (meshes.square if cell in ("triangle", "quadrilateral") else meshes.cube)(n, cell)
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    x[:] = origin + (x if periods is None else x @ np.array(periods))
    return mesh


def pixels(mask):
    """Return the squares of a mask `[y, x]` in the unit square. They share their corners."""
    n = len(mask)
    first = np.flatnonzero(np.pad(mask, ((0, 0), (0, 1))))
    used, cells = np.unique(first[:, None] + [0, 1, n + 1, n + 2], return_inverse=True)
    points = np.column_stack(np.divmod(used, n + 1)[::-1]) / n
    return from_arrays("quadrilateral", points, cells.reshape(-1, 4))


def from_arrays(cell, points, cells, degree=1):
    domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, degree, shape=points.shape[1:]))
    given = slice(None) if WORLD.rank == 0 else slice(0)
    return dmesh.create_mesh(WORLD, cells[given].astype(np.int64), x=points[given], e=domain)


def with_balls(periods, centres, radius, size, degree=1):
    """Return a periodic Gmsh mesh of a cell with discs or balls, and the local cells in them."""
    try:
        import gmsh
    except (ImportError, OSError) as error:
        pytest.skip(f"Gmsh cannot be loaded: {error}")
    periods, dim = np.array(periods, float), len(periods)
    arrays = None
    if WORLD.rank == 0:
        gmsh.initialize(interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
        _draw(gmsh.model, np.pad(periods, ((0, 0), (0, 3 - dim))), centres, radius)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        gmsh.model.mesh.generate(dim)
        gmsh.model.mesh.setOrder(degree)
        numbers, coordinates, _ = gmsh.model.mesh.getNodes()
        [_], [tags], [nodes] = gmsh.model.mesh.getElements(dim)
        gmsh.finalize()
        used, cells = np.unique(nodes, return_inverse=True)
        order = np.argsort(numbers)
        points = coordinates.reshape(-1, 3)[order[np.searchsorted(numbers[order], used)], :dim]
        cells = cells.reshape(len(tags), -1)
        arrays = points, cells[:, [0, 1, 2, 4, 5, 3]] if degree == 2 else cells
    points, cells = WORLD.bcast(arrays)
    mesh = from_arrays("triangle" if dim == 2 else "tetrahedron", points, cells, degree)
    distances = np.linalg.norm(points[cells][:, :, None] - np.array(centres), axis=3)
    is_inside = (distances < radius * (1 + 1e-6)).all(axis=1).any(axis=1)
    return mesh, is_inside[mesh.topology.original_cell_index]


def _draw(model, periods, centres, radius):
    occ, dim = model.occ, len(periods)
    cell = [(0, occ.addPoint(0, 0, 0))]
    for k, period in enumerate(periods):
        cell = [each for each in occ.extrude(cell, *period) if each[0] == k + 1]
    if dim == 2:
        balls = [(2, occ.addDisk(*centre, 0, radius, radius)) for centre in centres]
    else:
        balls = [(3, occ.addSphere(*centre, radius)) for centre in centres]
    occ.fragment(cell, occ.intersect(balls, cell, removeTool=False)[0])
    occ.synchronize()
    sides = {tag: np.array(occ.getCenterOfMass(*(d, tag))) for d, tag in occ.getEntities(dim - 1)}
    for period, (first, second) in itertools.product(periods, itertools.permutations(sides, 2)):
        if np.allclose(sides[first] + period, sides[second], atol=1e-6):
            shift = np.eye(4)
            shift[:3, 3] = period
            model.mesh.setPeriodic(dim - 1, [second], [first], shift.ravel())


def hooke(mu, lmbda):
    return lambda g: 2 * mu * ufl.sym(g) + lmbda * ufl.tr(g) * ufl.Identity(g.ufl_shape[0])


def dense_tensor(flux, mesh, element, periods=None, boundary="periodic"):
    """Return the tensor, or its Voigt matrix, by least squares on the ordinary space's matrix."""
    V = fem.functionspace(mesh, element)
    dim, size = mesh.geometry.dim, V.dofmap.index_map_bs
    K = gathered(matrix(inner(flux(grad(TrialFunction(V))), grad(TestFunction(V))) * dx))
    owned = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, :dim]
    x = np.vstack(WORLD.allgather(owned))
    periods = np.eye(dim) if periods is None else np.array(periods)
    t = x @ np.linalg.inv(periods)
    t -= t.min(axis=0)
    unit = np.eye(dim)
    strains = [(np.outer(unit[i], unit[j]) + np.outer(unit[j], unit[i])) / 2 for i, j in PAIRS[dim]]
    fields = []
    for axis, G in enumerate(unit if size == 1 else strains):
        P = np.kron(_fluctuations(t, boundary, axis), np.eye(size))
        u = (x @ G).ravel()
        fields.append(u - P @ np.linalg.lstsq(P.T @ K @ P, P.T @ K @ u, rcond=1e-14)[0])
    # Row sums vanish, so in differences a stiff inclusion adds no rounding.
    differences = np.array(fields)[:, :, None] - np.array(fields)[:, None, :]
    C = -np.einsum("aij,ij,bij->ab", differences, K, differences) / 2
    return (np.diag(np.diag(C)) if boundary == "sealed" else C) / abs(np.linalg.det(periods))


def _fluctuations(t, boundary, axis):
    """Return as columns a basis of the fluctuations, from the nodes' fractions of the periods."""
    if boundary == "periodic":
        apart = t[:, None] - t
        return np.unique((abs(apart - apart.round()) < 1e-7).all(axis=2), axis=1).astype(float)
    on_side = abs(t - t.round()) < 1e-7
    return np.eye(len(t))[:, ~(on_side.any(axis=1) if boundary == "linear" else on_side[:, axis])]


def finite_volumes(k, width=1.0, height=1.0):
    """Return the flow along y under a unit drop, by two-point fluxes on cells `[y, x]`."""
    ny, nx = k.shape
    resistances = np.pad(0.5 / k, ((1, 1), (0, 0)))  # of half a cell; the ends add none
    along = width / height / (resistances[1:] + resistances[:-1])
    across = height / width / (resistances[1:-1, 1:] + resistances[1:-1, :-1])
    in_y = kron(eye_array(ny + 1, ny) - eye_array(ny + 1, ny, k=-1), eye_array(nx))
    in_x = kron(eye_array(ny), eye_array(nx - 1, nx) - eye_array(nx - 1, nx, k=1))
    D = vstack([in_y, in_x])
    matrix = D.T @ diags_array(np.append(along, across)) @ D
    pressure = spsolve(matrix.tocsc(), np.pad(along[0], (0, k.size - nx)))
    return along[-1] @ pressure[-nx:]
