"""How stiff is rubber with stiff fibres, across the fibres? Linear elasticity in plane strain.

A square sample is stretched in x between rollers. The fibres' Young's modulus is 10,000 times the
rubber's. The conditions hold single components of the displacement.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import fem, io, mesh
from dolfinx.fem import petsc
from matplotlib.figure import Figure
from ufl import Identity, TestFunction, TrialFunction, action, div, dx, grad, inner, sqrt, sym
from ufl.core.expr import Expr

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


# Lengths are in mm and stresses in MPa. Fibres are scattered where they touch no other.
n = 128
radius = 0.035
stretch = 0.01
nu = 0.3
y, x = (np.indices((n, n)) + 0.5) / n
young = np.ones((n, n))
centres: list[complex] = []
for cx, cy in np.random.default_rng(0).uniform(1.4 * radius, 1 - 1.4 * radius, (1000, 2)):
    if all(abs(complex(cx, cy) - other) > 2.5 * radius for other in centres):
        centres.append(complex(cx, cy))
        young[np.hypot(x - cx, y - cy) < radius] = 1e4

domain = mesh.create_unit_square(comm, n, n, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
E = acms.cell_field(domain, young)


def stress(u: Expr) -> Expr:
    return E / (1 + nu) * (sym(grad(u)) + nu / (1 - 2 * nu) * div(u) * Identity(2))


def roller(axis: int, position: float, shift: float) -> fem.DirichletBC:
    """Move a side along its normal, and let it slide."""
    side = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[axis], position))
    return fem.dirichletbc(shift, fem.locate_dofs_topological(V.sub(axis), 1, side), V.sub(axis))


a = inner(stress(TrialFunction(V)), sym(grad(TestFunction(V)))) * dx
L = inner(fem.Constant(domain, (0.0, 0.0)), TestFunction(V)) * dx
bcs = [roller(0, 0.0, 0.0), roller(0, 1.0, stretch), roller(1, 0.0, 0.0)]

W = acms.ACMSSpace(a, acms.box_subdomains(domain, (8, 8)), bcs=bcs, sources="smooth")
say(W)
problem = acms.LinearProblem(a, L, space=W)

# The fine solution, by DOLFINx and MUMPS.
mumps = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
prefix = {} if dolfinx.__version__.startswith("0.9.") else {"petsc_options_prefix": "fine_"}
fine = petsc.LinearProblem(a, L, bcs=bcs, petsc_options=mumps, **prefix).solve()
difference = fem.Function(V)


def energy(w: fem.Function) -> float:
    return comm.allreduce(fem.assemble_scalar(fem.form(action(action(a, w), w))))


def modulus(u: fem.Function) -> float:
    """Return the Young's modulus of a uniform sample that takes the same work to stretch."""
    return energy(u) * (1 - nu**2) / stretch**2


say("\n  rtol  iterations  estimated error  true error  Young's modulus, MPa  the same, fine")
for rtol in (None, 1e-6):
    u = problem.solve(rtol=rtol)
    difference.x.array[:] = u.x.array - fine.x.array
    error = np.sqrt(energy(difference) / energy(fine))
    say(
        f"{rtol!s:>6}{problem.iterations:12d}{problem.estimate_error().relative:17.2e}"
        f"{error:12.2e}{modulus(u):#22.7g}{modulus(fine):#16.7g}"
    )
say("Errors are relative, in the energy norm.")

size = fem.Function(E.function_space)
midpoint = E.function_space.ufl_element().basix_element.points
size.interpolate(fem.Expression(sqrt(inner(stress(u), stress(u))), midpoint))
most = np.percentile(np.concatenate(comm.allgather(size.x.array)), 99)  # a few cells are far above

figure = Figure(figsize=(9.6, 4), layout="constrained")
left, right = figure.subplots(1, 2, subplot_kw={"xlabel": "x, mm", "ylabel": "y, mm"})
left.set_title("Young's modulus, MPa, and subdomains")
right.set_title("Size of the stress, MPa")
plot.field(E, W, log=True, ax=left)
plot.field(size, ax=right)
for picture in right.collections:  # on rank 0
    picture.set_clim(0, most)
if comm.rank == 0:
    figure.savefig(output / "composite.png", dpi=90)

u.name = "displacement"
size.name = "stress"
with io.VTKFile(comm, output / "composite.pvd", "w") as file:
    file.write_function([u, size])
say(f"Wrote composite.png and composite.pvd to {output}")
