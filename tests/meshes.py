"""Meshes and partitions for the tests. Each is the same on any number of ranks."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import cpp, fem
from dolfinx import mesh as dmesh
from scipy.spatial import Delaunay

WORLD = MPI.COMM_WORLD
IS_LAST_RANK = WORLD.rank == WORLD.size - 1


def square(n=12, cell="triangle", comm=WORLD, **options):
    return dmesh.create_unit_square(comm, n, n, dmesh.CellType[cell], **options)


def one_cell():
    """Return a single square, on rank 0. ParMETIS refuses to hand out so little."""
    ranks = np.zeros((int(WORLD.rank == 0), 1), np.int32)
    return square(1, "quadrilateral", partitioner=lambda *_: cpp.graph.AdjacencyList_int32(ranks))


def cube(n=6, cell="hexahedron", comm=WORLD):
    return dmesh.create_unit_cube(comm, n, n, n, dmesh.CellType[cell])


def from_triangles(points, triangles, comm=WORLD, rank_of_triangle=None):
    """Return the mesh of triangles with 3 or 6 nodes, which rank 0 hands out."""
    degree = triangles.shape[1] // 3
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", degree, shape=(2,)))
    given = slice(None) if comm.rank == 0 else slice(0)

    def partitioner(*_):
        return cpp.graph.AdjacencyList_int32(rank_of_triangle[given, None].astype(np.int32))

    return dmesh.create_mesh(
        comm,
        triangles[given].astype(np.int64),
        x=points[given],
        e=domain,
        partitioner=None if rank_of_triangle is None else partitioner,
    )


def jittered_grid(n):
    """Return the points and the Delaunay triangles of an irregular grid on the unit square."""
    points = np.mgrid[: n + 1, : n + 1].reshape(2, -1).T.astype(float)
    points += np.random.default_rng(0).uniform(-0.3, 0.3, points.shape) * (points % n != 0)
    return points / n, Delaunay(points).simplices


def perforated(n=16, comm=WORLD):
    """Return an unstructured mesh of the unit square with two holes."""
    points, triangles = jittered_grid(n)
    centres = points[triangles].mean(axis=1) @ [1, 1j]
    outside = (abs(centres - (0.3 + 0.35j)) > 0.13) & (abs(centres - (0.7 + 0.7j)) > 0.1)
    used, triangles = np.unique(triangles[outside], return_inverse=True)
    return from_triangles(points[used], triangles.reshape(-1, 3), comm)


def curved(n=8):
    """Return quadratic triangles on the unit square, bent to waves along x = 0 and x = 1."""
    points, corners = jittered_grid(n)
    sides = np.sort(corners[:, [[1, 2], [0, 2], [0, 1]]]).reshape(-1, 2)
    sides, side_of = np.unique(sides, axis=0, return_inverse=True)
    triangles = np.hstack([corners, len(points) + side_of.reshape(-1, 3)])
    points = np.vstack([points, points[sides].mean(axis=1)])
    points[:, 0] += 0.08 * np.sin(2 * np.pi * points[:, 1])
    return from_triangles(points, triangles)


def from_gmsh(draw):
    """Return the mesh of what `draw(gmsh)` makes, and each local cell's physical group."""
    try:
        import gmsh
    except (ImportError, OSError) as error:
        pytest.skip(f"Gmsh cannot be loaded: {error}")
    arrays = None
    if WORLD.rank == 0:
        gmsh.initialize(interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
        draw(gmsh)
        gmsh.model.mesh.generate(2)
        arrays = _arrays_of(gmsh.model)
        gmsh.finalize()
    points, triangles, groups = WORLD.bcast(arrays)
    mesh = from_triangles(points, triangles)
    return mesh, groups[mesh.topology.original_cell_index]


def _arrays_of(model):
    numbers, coordinates, _ = model.mesh.getNodes()
    points = np.zeros((int(numbers.max()) + 1, 2))
    points[numbers] = coordinates.reshape(-1, 3)[:, :2]
    triangles = []
    groups = []
    for _, group in model.getPhysicalGroups(2):
        for surface in model.getEntitiesForPhysicalGroup(2, group):
            triangles.append(model.mesh.getElementsByType(2, surface)[1].reshape(-1, 3))
            groups += [group] * len(triangles[-1])
    used, triangles = np.unique(np.vstack(triangles), return_inverse=True)
    return points[used], triangles.reshape(-1, 3), np.array(groups)


def cell_centres(mesh):
    """Return x[axis, cell] for all local cells, ghosts too."""
    space = fem.functionspace(mesh, ("DG", 0))
    return space.tabulate_dof_coordinates()[space.dofmap.list[:, 0]].T


def num_owned_cells(mesh):
    return mesh.topology.index_map(mesh.topology.dim).size_local


def tag_cells(mesh, values):
    """Return tags on the first local cells, from their values or a function of their centres."""
    values = np.asarray(values(cell_centres(mesh)) if callable(values) else values, np.int32)
    return dmesh.meshtags(mesh, mesh.topology.dim, np.arange(len(values), dtype=np.int32), values)


def noise(mesh, seed=0):
    """Return a number in [0, 1) for each local cell, which does not depend on the ranks."""
    count = mesh.topology.index_map(mesh.topology.dim).size_global
    return np.random.default_rng(seed).random(count)[mesh.topology.original_cell_index]


def boxes(x, count=3):
    """Number count x count boxes of the unit square. Their sides avoid the centres of cells."""
    column, row = np.floor(count * x[:2] + 1e-6)
    return column + count * row


def pieces(x):
    """Five subdomains, each made of boxes that lie apart."""
    return (np.floor(4 * x[0] + 1e-6) + 2 * np.floor(4 * x[1] + 1e-6)) % 5


def checkerboard(x):
    """Two subdomains, whose pieces touch at corners."""
    return boxes(x) % 2


def islands(x):
    """2 x 2 boxes. One holds an island, and one a ring around an island."""
    first, second = (abs(x[:2] - centre).max(axis=0) for centre in (0.25, 0.75))
    return np.select([first < 1 / 12, second < 1 / 12, second < 1 / 6], [4, 5, 6], boxes(x, 2))


def slanted(x):
    """Ragged subdomains, whose sides cut across the mesh."""
    return np.floor(2.1 * x[0] + 0.9 * x[1] + 0.013) + 5 * np.floor(2.3 * x[1] - 0.7 * x[0] + 1.017)
