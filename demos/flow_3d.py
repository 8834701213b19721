"""What is the effective permeability of a block of layered rock? Darcy flow in three dimensions.

The pressure falls by 1 across the unit cube, along the layers. The rock is ten times less
permeable in z than in x and y, so the coefficient is a tensor.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from ufl import TestFunction, TrialFunction, as_vector, diag, dx, grad, inner

import dolfinx_acms as acms
from fields import lognormal
from support import (
    FineSolver,
    command_line,
    energy,
    fixed_side,
    panels,
    save_for_paraview,
    save_picture,
    say,
    solve_and_compare,
)

comm = MPI.COMM_WORLD
output = command_line(__doc__).parse_args().output
n = 24

domain = mesh.create_unit_cube(comm, n, n, n, mesh.CellType.hexahedron)
V = fem.functionspace(domain, ("Lagrange", 1))
rock = lognormal((n, n, n), smoothing=(0.7, 2.5, 2.5), spread=2.5)
k = acms.cell_field(domain, rock)
K = k * diag(as_vector([1.0, 1.0, 0.1]))
a = inner(K * grad(TrialFunction(V)), grad(TestFunction(V))) * dx(degree=2)
L = fem.Constant(domain, 0.0) * TestFunction(V) * dx
bcs = [fixed_side(V, 0, 0.0, 1.0), fixed_side(V, 0, 1.0, 0.0)]

W = acms.ACMSSpace(a, acms.box_subdomains(domain, (4, 4, 4)), bcs=bcs)
say(W)
problem = acms.LinearProblem(a, L, space=W)
fine = FineSolver(a, bcs).solve(L)

# Across the unit cube, the effective permeability equals the dissipated energy a(p, p).
p = solve_and_compare(problem, a, fine, "permeability", lambda p: energy(a, p))

# The picture is the section y = 1/2, gathered from all ranks.
points = V.tabulate_dof_coordinates()
on_section = np.isclose(points[:, 1], 0.5)
x, _, z, pressure = np.vstack(comm.allgather(np.c_[points, p.x.array][on_section])).T
figure, axes = panels("Permeability at y = 1/2", "Pressure at y = 1/2")
figure.colorbar(axes[0].imshow(rock[:, n // 2], norm="log", origin="lower", extent=(0, 1, 0, 1)))
figure.colorbar(axes[1].tricontourf(x, z, pressure, levels=20))
for ax in axes:
    ax.set(xlabel="x", ylabel="z", aspect="equal")
save_picture(figure, output / "flow_3d.png")
save_for_paraview(output / "flow_3d.pvd", pressure=p, permeability=k)
