"""How much does inertia hold back a fast flow through gravel? Newton's method, preconditioned.

Solves the nonlinear diffusion div(K grad h) = 0 of Forchheimer's law, in which K falls as the slope
of the head h grows. DOLFINx's NonlinearProblem takes the Newton steps. The space is built from the
Jacobian, and preconditions CG.
"""

import argparse
import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter
from tqdm import tqdm
from ufl import TestFunction, derivative, dx, grad, inner, sqrt

import dolfinx_acms as acms
from dolfinx_acms import plot

comm = MPI.COMM_WORLD
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=256, help="along each side; default: 256")
parser.add_argument("--output", type=Path, default="results", help="default: results")
args = parser.parse_args()
if args.cells < 2:
    parser.error("give at least 2 cells")
if dolfinx.__version__.startswith("0.9."):
    sys.exit("This demo needs the NonlinearProblem of DOLFINx 0.10 or later.")
args.output.mkdir(parents=True, exist_ok=True)


def say(text: object) -> None:
    if comm.rank == 0:
        print(text, flush=True)


# Veins of gravel run through fine sand. Lengths are in m, and the conductivity k is in m/s.
side = 10.0
n = args.cells
domain = mesh.create_rectangle(comm, [(0, 0), (side, side)], (n, n))
noise = gaussian_filter(np.random.default_rng(0).standard_normal((128, 128)), 5)
k = acms.cell_field(domain, np.where(abs(noise) < 0.4 * noise.std(), 0.5, 1e-4))

# Forchheimer's law for the speed q is slope = q / k + b q². Its root is q = K slope.
V = fem.functionspace(domain, ("Lagrange", 1))
h = fem.Function(V)
b = 0.55 / np.sqrt(9.81 * 1e-6) / sqrt(k)  # Ward's formula for water, in s²/m²
slope = sqrt(inner(grad(h), grad(h)) + 1e-20)  # never 0, where it has no derivative
K = 2 * k / (1 + sqrt(1 + 4 * b * k**2 * slope))
F = K * inner(grad(h), grad(TestFunction(V))) * dx
J = derivative(F, h)  # symmetric and positive, since K does not depend on h itself, and q grows

drop = fem.Constant(domain, 0.0)
bcs = [
    fem.dirichletbc(drop, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)), V),
    fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], side)), V),
]

# A space that only preconditions needs no correctors and no source modes.
W = acms.ACMSSpace(J, bcs=bcs, layers=0, sources=())
say(W)
newton = {"snes_rtol": 1e-8, "snes_linesearch_type": "bt", "snes_error_if_not_converged": True}
cg = {"ksp_type": "cg", "ksp_rtol": 1e-6, "ksp_error_if_not_converged": True}
problem = petsc.NonlinearProblem(
    F, h, bcs=bcs, J=J, petsc_options=newton | cg, petsc_options_prefix="acms_"
)
problem.solver.ksp.pc.setType("python")
problem.solver.ksp.pc.setPythonContext(acms.Preconditioner(W, update=True))

# The check: the same Newton steps with a direct solver.
mumps = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
fine = petsc.NonlinearProblem(
    F, h, bcs=bcs, J=J, petsc_options=newton | mumps, petsc_options_prefix="fine_"
)
dissipation = fem.form(K * inner(grad(h), grad(h)) * dx)


def flow_rate() -> float:
    """Return the flow rate per metre of thickness, in litres a second."""
    return 1000 * comm.allreduce(fem.assemble_scalar(dissipation)) / float(drop)


drops = np.logspace(-4, 0, 5)
flows: list[float] = []
table = [
    "\nFlow rates in L/s, per m of thickness:",
    "head drop, m  Newton steps  CG iterations     flow rate  flow rate, fine",
]
for value in tqdm(drops, "Head drops", disable=comm.rank > 0):
    # Both solvers start from the last solution, scaled to the new drop.
    start = h.x.array * (value / float(drop) if flows else 0.0)
    drop.value = value

    h.x.array[:] = start
    fine.solve()
    fine_flow = flow_rate()

    h.x.array[:] = start
    problem.solve()
    flows.append(flow_rate())
    steps = problem.solver.getIterationNumber()
    iterations = problem.solver.getLinearSolveIterations()
    table.append(f"{value:12.4f}{steps:14d}{iterations:15d}{flows[-1]:#14.7g}{fine_flow:#17.7g}")
say("\n".join(table))

conductivity = fem.Function(k.function_space)
conductivity.interpolate(fem.Expression(K, k.function_space.element.interpolation_points))
figure = Figure(figsize=(14, 4), layout="constrained")
left, middle, right = figure.subplots(1, 3)
left.set(title=f"Conductivity K at a drop of {drops[-1]:g} m, m/s", xlabel="x, m", ylabel="y, m")
middle.set(title="Head, m", xlabel="x, m", ylabel="y, m")
right.set(title="Flow rate, L/s per m", xlabel="head drop, m")
plot.field(conductivity, W, log=True, ax=left)
plot.field(h, ax=middle)
right.loglog(drops, flows, "o-", label="Forchheimer's law")
right.loglog(drops, flows[0] * drops / drops[0], "--", label="in proportion to the drop")
right.legend()
if comm.rank == 0:
    figure.savefig(args.output / "nonlinear.png", dpi=80)
say(f"Wrote nonlinear.png to {args.output}")
