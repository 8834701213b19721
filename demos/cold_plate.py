"""How hot do three chips get on a water-cooled plate? A Gmsh mesh with four materials.

The chips sit on an epoxy board, and copper vias lead their heat to an aluminium plate with round
water channels. The mesh is unstructured and has holes, the elements are quadratic, the form has
dx(i) and a Robin term, and the package picks the subdomains.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import dolfinx
import gmsh
import numpy as np
from dolfinx import fem, io
from dolfinx.fem import petsc
from matplotlib.figure import Figure
from ufl import Form, Measure, TestFunction, TrialFunction, action, grad, inner

import dolfinx_acms as acms
from dolfinx_acms import plot

comm = MPI.COMM_WORLD
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", type=Path, default="results", help="default: results")
output = parser.parse_args().output
output.mkdir(parents=True, exist_ok=True)


def say(text: object) -> None:
    if comm.rank == 0:
        print(text, flush=True)


# Lengths are in mm, power in W, and the unknown is the temperature above the water's, in K.
EPOXY, ALUMINIUM, SILICON, COPPER, WATER = range(1, 6)
CONDUCTIVITY = {EPOXY: 3e-4, ALUMINIUM: 0.2, SILICON: 0.15, COPPER: 0.4}
HEAT_TRANSFER = 5e-3
POWER_DENSITY = 0.05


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
u = TrialFunction(V)
v = TestFunction(V)
conduction = sum(k * inner(grad(u), grad(v)) * dx(m) for m, k in CONDUCTIVITY.items())
a = conduction + HEAT_TRANSFER * u * v * ds(WATER)
L = POWER_DENSITY * v * dx(SILICON)

W = acms.ACMSSpace(a, sources=L)  # the space is fitted to the chips' heat
say(W)
problem = acms.LinearProblem(a, L, space=W)

# The fine solution, by DOLFINx and MUMPS.
mumps = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
prefix = {} if dolfinx.__version__.startswith("0.9.") else {"petsc_options_prefix": "fine_"}
fine = petsc.LinearProblem(a, L, petsc_options=mumps, **prefix).solve()
difference = fem.Function(V)


def energy(form: Form, w: fem.Function) -> float:
    return comm.allreduce(fem.assemble_scalar(fem.form(action(action(form, w), w))))


def hottest(temperature: fem.Function) -> float:
    return max(comm.allgather(temperature.x.array.max(initial=0.0)))


say("\n  rtol  iterations  estimated error  true error  hottest point, K  the same, fine")
for rtol in (None, 1e-6):
    T = problem.solve(rtol=rtol)
    difference.x.array[:] = T.x.array - fine.x.array
    # As in the estimate, the solution's size leaves out the Robin term, which an offset swells.
    error = np.sqrt(energy(a, difference) / energy(conduction, fine))
    say(
        f"{rtol!s:>6}{problem.iterations:12d}{problem.estimate_error().relative:17.2e}"
        f"{error:12.2e}{hottest(T):#18.7g}{hottest(fine):#16.7g}"
    )
say("Errors are relative, in the energy norm.")

figure = Figure(figsize=(9, 3), layout="constrained")
ax = figure.add_subplot(xlabel="x, mm", ylabel="y, mm")
ax.set_title("Temperature above the water's, K, and subdomains")
plot.field(T, W, ax=ax)
if comm.rank == 0:
    figure.savefig(output / "cold_plate.png", dpi=90)

T.name = "temperature"
with io.VTKFile(comm, output / "cold_plate.pvd", "w") as file:
    file.write_function([T])
say(f"Wrote cold_plate.png and cold_plate.pvd to {output}")
