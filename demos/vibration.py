"""How does a membrane with stiff ribs vibrate? Component mode synthesis, with SLEPc.

Finds the ten lowest eigenvalues of -div(k grad u) = lambda rho u on a clamped square, from the
reduced matrices. The space lies within the fine one, so none can be below the fine eigenvalue.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from matplotlib.figure import Figure
from petsc4py import PETSc
from scipy.ndimage import gaussian_filter
from slepc4py import SLEPc
from ufl import TestFunction, TrialFunction, dx, grad, inner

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


# The ribs follow the contours of a smooth random field. All quantities are without units.
n = 216
noise = gaussian_filter(np.random.default_rng(0).standard_normal((n, n)), n / 25)
domain = mesh.create_unit_square(comm, n, n)
k = acms.cell_field(domain, np.where(abs(noise) < 0.15 * noise.std(), 1e4, 1.0))

V = fem.functionspace(domain, ("Lagrange", 1))
stiffness = k * inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx
rho = fem.Constant(domain, 1.0)
mass = rho * TrialFunction(V) * TestFunction(V) * dx
domain.topology.create_connectivity(1, 2)
rim = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
bcs = [fem.dirichletbc(0.0, rim, V)]
count = 10


def lowest_modes(A: PETSc.Mat, M: PETSc.Mat) -> SLEPc.EPS:
    """Solve A x = lambda M x near zero, by shift and invert."""
    solver = SLEPc.EPS().create(comm)
    solver.setOperators(A, M)
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    solver.setDimensions(count)
    solver.setTarget(0.0)
    solver.getST().setType("sinvert")
    solver.getST().getKSP().pc.setType("cholesky")
    solver.getST().getKSP().pc.setFactorSolverType("mumps")
    solver.solve()
    return solver


# The rule: `rho` is the density of the mass form, and target = 1 / (5 sqrt(highest)), where
# `highest` is at least the highest eigenvalue wanted. Any space gives such a bound.
subdomains = acms.box_subdomains(domain, (12, 12))
first = acms.ACMSSpace(stiffness, subdomains, bcs=bcs, sources=())  # a vibration has no load
highest = lowest_modes(first.reduce(stiffness), first.reduce(mass)).getEigenvalue(count - 1).real
target = 1 / (5 * np.sqrt(highest))
W = acms.ACMSSpace(
    stiffness, subdomains, bcs=bcs, sources=(), bubbles="spectral", target=target, rho=rho
)
say(W)

A = W.reduce(stiffness)
reduced = lowest_modes(A, W.reduce(mass))

# The mass matrix is left without ones on the clamped dofs: they would add the eigenvalue 1.
A_fine = assemble_matrix(fem.form(stiffness), bcs)
M_fine = assemble_matrix(fem.form(mass), bcs, 0.0)
A_fine.assemble()
M_fine.assemble()
fine = lowest_modes(A_fine, M_fine)

say(f"""
Bound on eigenvalue {count}      {highest:.1f}
Target                      {target:.3g}
Share of the fine dofs, %   {100 * W.dim / A_fine.size[0]:.2f}

mode  eigenvalue, reduced  eigenvalue, fine  excess, %""")
for i in range(count):
    value = reduced.getEigenvalue(i).real
    value_fine = fine.getEigenvalue(i).real
    say(f"{i + 1:4d}{value:21.4f}{value_fine:18.4f}{100 * (value / value_fine - 1):11.4f}")

figure = Figure(figsize=(14, 4), layout="constrained")
axes = figure.subplots(1, 3, subplot_kw={"xlabel": "x / side", "ylabel": "y / side"})
axes[0].set_title("Relative stiffness, and subdomains")
plot.field(k, W, log=True, ax=axes[0])
x = A.createVecRight()
for number, ax in zip((1, count), axes[1:], strict=True):
    reduced.getEigenvector(number - 1, x)
    mode = W.expand(x)
    mode.x.array[:] /= max(comm.allgather(abs(mode.x.array).max(initial=0.0)))
    ax.set_title(f"Mode {number}: deflection / the largest")
    plot.field(mode, ax=ax)
    for picture in ax.collections:  # on rank 0
        picture.set(cmap="RdBu_r", clim=(-1, 1))
if comm.rank == 0:
    figure.savefig(output / "vibration.png", dpi=90)
say(f"Wrote vibration.png to {output}")
