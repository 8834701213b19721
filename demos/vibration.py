"""How does a membrane with stiff ribs vibrate? Component mode synthesis, with SLEPc.

Finds the ten lowest eigenvalues of -div(k grad u) = lambda u on a clamped square, from the reduced
matrices. The space lies within the fine one, so none can be below the fine eigenvalue.
"""

from mpi4py import MPI

from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc
from slepc4py import SLEPc
from ufl import TestFunction, TrialFunction, dx, grad, inner

import dolfinx_acms as acms
from dolfinx_acms import plot
from fields import channels
from support import command_line, fixed_square, panels, save_picture, say

comm = MPI.COMM_WORLD
output = command_line(__doc__).parse_args().output
count = 10

domain = mesh.create_unit_square(comm, 192, 192)
V = fem.functionspace(domain, ("Lagrange", 1))
k = acms.cell_field(domain, channels((192, 192), contrast=1e4))
stiffness = k * inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx
mass = TrialFunction(V) * TestFunction(V) * dx
bcs = fixed_square(V)

# The space holds the local modes with eigenvalues up to 1 / target^2.
subdomains = acms.box_subdomains(domain, (12, 12))
W = acms.ACMSSpace(stiffness, subdomains, bcs=bcs, bubbles="spectral", target=0.01)
say(W)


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


A = W.reduce(stiffness)
reduced = lowest_modes(A, W.reduce(mass))

# The mass matrix is left without ones on the clamped dofs: they would add the eigenvalue 1.
A_fine = assemble_matrix(fem.form(stiffness), bcs)
M_fine = assemble_matrix(fem.form(mass), bcs, 0.0)
A_fine.assemble()
M_fine.assemble()
fine = lowest_modes(A_fine, M_fine)

say(f"\nShare of the fine dofs, %   {100 * W.dim / A_fine.size[0]:.2f}")
say("\nmode  eigenvalue        fine  excess, %")
for i in range(count):
    ours, theirs = reduced.getEigenvalue(i).real, fine.getEigenvalue(i).real
    say(f"{i + 1:4d} {ours:11.4f} {theirs:11.4f} {100 * (ours / theirs - 1):10.4f}")

figure, axes = panels("Stiffness and subdomains", "Mode 1", f"Mode {count}")
plot.field(k, W, log=True, ax=axes[0])
x = A.createVecRight()
for i, ax in zip((0, count - 1), axes[1:], strict=True):
    reduced.getEigenvector(i, x)
    plot.field(W.expand(x), ax=ax)
save_picture(figure, output / "vibration.png")
