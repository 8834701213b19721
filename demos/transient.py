"""How fast does heat soak into a solid with conducting veins? Time steps, in two ways.

Solves du/dt = div(k grad u) from u = 0, with u = 1 on the lower side, by backward Euler. A reduced
step, with u = lift + P x, touches only the few unknowns x. A step to a tolerance gives the fine
solution.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from petsc4py import PETSc
from scipy.ndimage import gaussian_filter
from ufl import TestFunction, TrialFunction, action, dx, grad, inner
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


def integral(integrand: Expr) -> float:
    return comm.allreduce(fem.assemble_scalar(fem.form(integrand * dx)))


# The veins follow the contours of a smooth random field. All quantities are without units.
n = 160
noise = gaussian_filter(np.random.default_rng(0).standard_normal((n, n)), n / 25)
domain = mesh.create_unit_square(comm, n, n)
k = acms.cell_field(domain, np.where(abs(noise) < 0.15 * noise.std(), 1e4, 1.0))

V = fem.functionspace(domain, ("Lagrange", 1))
stiffness = k * inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx
mass = TrialFunction(V) * TestFunction(V) * dx
dt = 1e-4
steps = 50
step = mass + dt * stiffness
bcs = [fem.dirichletbc(1.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 0)), V)]

# Exact bubbles are no part of a reduced matrix. Spectral ones are, down to the length `target`.
subdomains = acms.box_subdomains(domain, (10, 10))
W = acms.ACMSSpace(
    stiffness, subdomains, bcs=bcs, sources="smooth", bubbles="spectral", target=0.007
)
say(W)

# Reduced steps solve (M + dt A) x_new = M x - dt P' A lift.
# The lift is constant in time, so it drops out of du/dt.
lift = W.lift()
M = W.reduce(mass)
forcing = W.reduce(-dt * action(stiffness, lift))
solver = PETSc.KSP().create(comm)
solver.setOperators(W.reduce(step))
solver.setType("preonly")
solver.pc.setType("cholesky")
solver.pc.setFactorSolverType("mumps")
x, stored = M.createVecs()
W.reduce(-action(mass, lift)).copy(stored)  # M x, where lift + P x is closest to u = 0

# Steps through LinearProblem need `rtol`, or their errors would add up. It builds its own space.
u_old = fem.Function(V)
problem = acms.LinearProblem(step, action(mass, u_old), bcs=bcs, rtol=1e-6)

u = fem.Function(V)
say("\n    time  heat, reduced  heat, to rtol  relative L2 difference")
for i in range(1, steps + 1):
    stored.axpy(1.0, forcing)
    solver.solve(stored, x)
    M.mult(x, stored)

    u_fine = problem.solve()
    u_old.x.array[:] = u_fine.x.array

    if i % 10 == 0:
        u.x.array[:] = lift.x.array + W.expand(x).x.array
        error = np.sqrt(integral((u - u_fine) ** 2) / integral(u_fine**2))
        say(f"{i * dt:8.4f}{integral(u):15.5f}{integral(u_fine):15.5f}{error:24.2e}")

figure = Figure(figsize=(9.6, 4), layout="constrained")
left, right = figure.subplots(1, 2, subplot_kw={"xlabel": "x / side", "ylabel": "y / side"})
left.set_title("Relative conductivity, and subdomains")
right.set_title(f"Temperature / the lower side's, at t = {steps * dt:g}")
plot.field(k, W, log=True, ax=left)
plot.field(u, ax=right)
if comm.rank == 0:
    figure.savefig(output / "transient.png", dpi=90)
say(f"Wrote transient.png to {output}")
