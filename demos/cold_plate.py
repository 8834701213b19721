"""How hot do three chips get on a water-cooled plate? A Gmsh mesh with four materials.

The chips sit on an epoxy board, and copper vias lead their heat to an aluminium plate with round
water channels. The mesh is unstructured and has holes, the elements are quadratic, the form has
dx(i) and a Robin term, and the package picks the subdomains.
"""

from mpi4py import MPI

import dolfinx.io
import gmsh
import numpy as np
from dolfinx import fem
from ufl import Measure, TestFunction, TrialFunction, grad, inner

import dolfinx_acms as acms
from dolfinx_acms import plot
from support import (
    FineSolver,
    command_line,
    panels,
    save_for_paraview,
    save_picture,
    say,
    solve_and_compare,
)

comm = MPI.COMM_WORLD
output = command_line(__doc__).parse_args().output

# Lengths are in mm, power in W, and the unknown is the temperature above the water's, in K.
EPOXY, ALUMINIUM, SILICON, COPPER, WATER = 1, 2, 3, 4, 5
CONDUCTIVITY = {EPOXY: 3e-4, ALUMINIUM: 0.2, SILICON: 0.15, COPPER: 0.4}
HEAT_TRANSFER, POWER_DENSITY = 5e-3, 0.05


def draw_and_mesh() -> None:
    """Make the model in Gmsh, with a physical group for each material and one for the channels."""
    occ = gmsh.model.occ
    channels = [(2, occ.addDisk(x, 3, 0, 1.5, 1.5)) for x in (5, 15, 25, 35)]
    ((_, plate),), _ = occ.cut([(2, occ.addRectangle(0, 0, 0, 40, 6))], channels)
    parts = [(EPOXY, occ.addRectangle(0, 6, 0, 40, 6)), (ALUMINIUM, plate)]
    for left, vias in [(4, 2), (16, 3), (28, 5)]:
        parts.append((SILICON, occ.addRectangle(left, 9, 0, 8, 1.5)))
        for x in np.linspace(left + 0.5, left + 7.1, vias):
            parts.append((COPPER, occ.addRectangle(x, 6, 0, 0.4, 3)))
    _, pieces = occ.fragment([(2, tag) for _, tag in parts], [])
    occ.synchronize()

    # Where parts overlap, the later one wins.
    material = {tag: m for (m, _), of_part in zip(parts, pieces, strict=True) for _, tag in of_part}
    for m in CONDUCTIVITY:
        gmsh.model.addPhysicalGroup(2, [tag for tag in material if material[tag] == m], m)
    walls = gmsh.model.getEntitiesInBoundingBox(1, 1, -1, 39, 5, 1, dim=1)
    gmsh.model.addPhysicalGroup(1, [tag for _, tag in walls], WATER)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.25)
    gmsh.model.mesh.generate(2)


gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
if comm.rank == 0:
    draw_and_mesh()
if dolfinx.__version__.startswith("0.9."):
    from dolfinx.io.gmshio import model_to_mesh
else:
    from dolfinx.io.gmsh import model_to_mesh
domain, materials, walls = model_to_mesh(gmsh.model, comm, 0, gdim=2)[:3]
gmsh.finalize()

dx = Measure("dx", domain, subdomain_data=materials)
ds = Measure("ds", domain, subdomain_data=walls)
V = fem.functionspace(domain, ("Lagrange", 2))
u, v = TrialFunction(V), TestFunction(V)
a = HEAT_TRANSFER * u * v * ds(WATER)
for m, k in CONDUCTIVITY.items():
    a += k * inner(grad(u), grad(v)) * dx(m)
L = POWER_DENSITY * v * dx(SILICON)

W = acms.ACMSSpace(a)
say(W)
problem = acms.LinearProblem(a, L, space=W)
fine = FineSolver(a).solve(L)


def hottest(temperature: fem.Function) -> float:
    return max(comm.allgather(temperature.x.array.max(initial=0.0)))


T = solve_and_compare(problem, a, fine, "hottest, K", hottest)

figure, (ax,) = panels("Temperature above the water's, K, and subdomains", size=(9, 3))
plot.field(T, W, ax=ax)
save_picture(figure, output / "cold_plate.png")
save_for_paraview(output / "cold_plate.pvd", temperature=T)
