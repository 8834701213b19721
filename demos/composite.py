"""How stiff is rubber with stiff fibres, across the fibres? Linear elasticity in plane strain.

A square sample is stretched in x between rollers. The fibres' Young's modulus is 10,000 times the
rubber's. The conditions hold single components of the displacement.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from ufl import Identity, TestFunction, TrialFunction, div, dx, grad, inner, sqrt, sym
from ufl.core.expr import Expr

import dolfinx_acms as acms
from dolfinx_acms import plot
from fields import fibres
from support import (
    FineSolver,
    cell_values,
    command_line,
    energy,
    panels,
    save_for_paraview,
    save_picture,
    say,
    solve_and_compare,
)

comm = MPI.COMM_WORLD
output = command_line(__doc__).parse_args().output
stretch, nu = 0.01, 0.3

domain = mesh.create_unit_square(comm, 128, 128, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
E = acms.cell_field(domain, fibres((128, 128), contrast=1e4))


def stress(u: Expr) -> Expr:
    return E / (1 + nu) * (sym(grad(u)) + nu / (1 - 2 * nu) * div(u) * Identity(2))


def roller(axis: int, position: float, shift: float) -> fem.DirichletBC:
    """Move a side along its normal, and let it slide."""
    side = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[axis], position))
    return fem.dirichletbc(shift, fem.locate_dofs_topological(V.sub(axis), 1, side), V.sub(axis))


a = inner(stress(TrialFunction(V)), sym(grad(TestFunction(V)))) * dx
L = inner(fem.Constant(domain, (0.0, 0.0)), TestFunction(V)) * dx
bcs = [roller(0, 0.0, 0.0), roller(0, 1.0, stretch), roller(1, 0.0, 0.0)]

W = acms.ACMSSpace(a, acms.box_subdomains(domain, (8, 8)), bcs=bcs)
say(W)
problem = acms.LinearProblem(a, L, space=W)
fine = FineSolver(a, bcs).solve(L)


def modulus(u: fem.Function) -> float:
    """Return the Young's modulus of a uniform sample that takes the same work to stretch."""
    return energy(a, u) * (1 - nu**2) / stretch**2


u = solve_and_compare(problem, a, fine, "modulus", modulus)

size = cell_values(sqrt(inner(stress(u), stress(u))), E.function_space)
figure, axes = panels("Young's modulus and subdomains", "Size of the stress")
plot.field(E, W, log=True, ax=axes[0])
plot.field(size, ax=axes[1])
save_picture(figure, output / "composite.png")
save_for_paraview(output / "composite.pvd", displacement=u, stress=size)
