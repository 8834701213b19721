"""What is the effective permeability of a block of layered rock? Darcy flow in three dimensions.

The pressure falls by 1 across the unit cube, along the layers. The rock is ten times less
permeable in z than in x and y, so the coefficient is a tensor.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import fem, io, mesh
from dolfinx.fem import petsc
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter
from ufl import TestFunction, TrialFunction, action, as_vector, diag, dx, grad, inner

import dolfinx_acms as acms

comm = MPI.COMM_WORLD
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", type=Path, default="results", help="default: results")
output = parser.parse_args().output
output.mkdir(parents=True, exist_ok=True)


def say(text: object) -> None:
    if comm.rank == 0:
        print(text, flush=True)


# A lognormal permeability [z, y, x], in mD, that changes faster across the layers than along them.
n = 24
noise = gaussian_filter(np.random.default_rng(0).standard_normal((n, n, n)), (0.7, 2.5, 2.5))
rock = np.exp(2.5 * (noise - noise.mean()) / noise.std())

domain = mesh.create_unit_cube(comm, n, n, n, mesh.CellType.hexahedron)
V = fem.functionspace(domain, ("Lagrange", 1))
k = acms.cell_field(domain, rock)
K = k * diag(as_vector([1.0, 1.0, 0.1]))
a = inner(K * grad(TrialFunction(V)), grad(TestFunction(V))) * dx(degree=2)
L = fem.Constant(domain, 0.0) * TestFunction(V) * dx
inlet = fem.dirichletbc(1.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)), V)
outlet = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 1)), V)
bcs = [inlet, outlet]

W = acms.ACMSSpace(a, acms.box_subdomains(domain, (4, 4, 4)), bcs=bcs, sources="smooth")
say(W)
problem = acms.LinearProblem(a, L, space=W)

# The fine solution, by DOLFINx and MUMPS.
mumps = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
prefix = {} if dolfinx.__version__.startswith("0.9.") else {"petsc_options_prefix": "fine_"}
fine = petsc.LinearProblem(a, L, bcs=bcs, petsc_options=mumps, **prefix).solve()
difference = fem.Function(V)


def energy(w: fem.Function) -> float:
    return comm.allreduce(fem.assemble_scalar(fem.form(action(action(a, w), w))))


# Across the unit cube, the effective permeability equals the flow rate, and the dissipated energy.
say("\n  rtol  iterations  estimated error  true error  permeability, mD  the same, fine")
for rtol in (None, 1e-6):
    p = problem.solve(rtol=rtol)
    difference.x.array[:] = p.x.array - fine.x.array
    error = np.sqrt(energy(difference) / energy(fine))
    say(
        f"{rtol!s:>6}{problem.iterations:12d}{problem.estimate_error().relative:17.2e}"
        f"{error:12.2e}{problem.reaction(inlet):#18.7g}{energy(fine):#16.7g}"
    )
say("Errors are relative, in the energy norm.")

# The picture is the section y = 0.5, gathered from all ranks.
points = V.tabulate_dof_coordinates()
on_section = np.isclose(points[:, 1], 0.5)
x, _, z, pressure = np.vstack(comm.allgather(np.c_[points, p.x.array][on_section])).T
figure = Figure(figsize=(9.6, 4), layout="constrained")
left, right = figure.subplots(1, 2, subplot_kw={"xlabel": "x, m", "ylabel": "z, m", "aspect": 1})
left.set_title("Permeability at y = 0.5 m, mD")
right.set_title("Pressure / pressure drop, at y = 0.5 m")
figure.colorbar(left.imshow(rock[:, n // 2], norm="log", origin="lower", extent=(0, 1, 0, 1)))
figure.colorbar(right.tricontourf(x, z, pressure.clip(0, 1), levels=np.linspace(0, 1, 21)))
if comm.rank == 0:
    figure.savefig(output / "flow_3d.png", dpi=90)

p.name = "pressure"
k.name = "permeability"
with io.VTKFile(comm, output / "flow_3d.pvd", "w") as file:
    file.write_function([p, k])
say(f"Wrote flow_3d.png and flow_3d.pvd to {output}")
