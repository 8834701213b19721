"""How fast does heat soak into a solid with conducting veins? Steps in the reduced space.

Solves du/dt = div(k grad u) from u = 0, with u = 1 on the lower side, by backward Euler. With
u = lift + P x, a step touches only the few unknowns x.
"""

from mpi4py import MPI

from dolfinx import fem, mesh
from petsc4py import PETSc
from ufl import TestFunction, TrialFunction, action, dx, grad, inner

import dolfinx_acms as acms
from dolfinx_acms import plot
from fields import channels
from support import (
    FineSolver,
    command_line,
    fixed_side,
    integral,
    panels,
    relative_error,
    save_picture,
    say,
)

comm = MPI.COMM_WORLD
output = command_line(__doc__).parse_args().output
dt, steps = 1e-4, 50

domain = mesh.create_unit_square(comm, 160, 160)
V = fem.functionspace(domain, ("Lagrange", 1))
k = acms.cell_field(domain, channels((160, 160), contrast=1e4))
stiffness = k * inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx
mass = TrialFunction(V) * TestFunction(V) * dx
step = mass + dt * stiffness
bcs = [fixed_side(V, axis=1, position=0.0, value=1.0)]

# Exact bubbles are no part of a reduced matrix. Spectral ones are, down to the length `target`.
subdomains = acms.box_subdomains(domain, (10, 10))
W = acms.ACMSSpace(stiffness, subdomains, bcs=bcs, bubbles="spectral", target=0.007)
say(W)

# (M + dt A) x_new = M x - dt P' A lift. The lift is constant, so it drops out of du/dt.
lift = W.lift()
M, forcing = W.reduce(mass), W.reduce(-dt * action(stiffness, lift))
solver = PETSc.KSP().create(comm)
solver.setOperators(W.reduce(step))
solver.setType("preonly")
solver.pc.setType("cholesky")
solver.pc.setFactorSolverType("mumps")
x, stored = M.createVecs()
W.reduce(-action(mass, lift)).copy(stored)  # M x, where lift + P x is closest to u = 0

fine, u_fine, u = FineSolver(step, bcs), fem.Function(V), fem.Function(V)
say("\n    time      heat  heat, fine  relative L2 error")
for n in range(1, steps + 1):
    stored.axpy(1.0, forcing)
    solver.solve(stored, x)
    M.mult(x, stored)
    u_fine.x.array[:] = fine.solve(action(mass, u_fine)).x.array
    if n % 10 == 0:
        u.x.array[:] = lift.x.array + W.expand(x).x.array
        heat, heat_fine = integral(u * dx), integral(u_fine * dx)
        say(f"{n * dt:8.4f} {heat:9.5f} {heat_fine:11.5f} {relative_error(mass, u, u_fine):18.2e}")

figure, axes = panels("Conductivity and subdomains", f"Temperature at t = {steps * dt:g}")
plot.field(k, W, log=True, ax=axes[0])
plot.field(u, ax=axes[1])
save_picture(figure, output / "transient.png")
