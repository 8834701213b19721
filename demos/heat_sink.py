"""Which shape of copper cools a plate best? Topology optimization, with a new k at every step.

Solves -div(k grad T) = q in a plastic plate that is heated evenly, and cooled on a short piece of
its lower side. Copper may fill 30% of it. The design minimizes the mean of T, by the SIMP method.
The problems build their own spaces, and keep them fit.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import fem, la, mesh
from dolfinx.fem import petsc
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.optimize import brentq
from tqdm import tqdm
from ufl import TestFunction, TrialFunction, dx, grad, inner

import dolfinx_acms as acms
from dolfinx_acms import plot

comm = MPI.COMM_WORLD
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=128, help="along each side; default: 128")
parser.add_argument("--steps", type=int, default=60, help="of the design; default: 60")
parser.add_argument("--output", type=Path, default="results", help="default: results")
args = parser.parse_args()
if args.cells < 10 or args.steps < 1:
    parser.error("give at least 10 cells and 1 step")
args.output.mkdir(parents=True, exist_ok=True)


def say(text: object) -> None:
    if comm.rank == 0:
        print(text, flush=True)


# All quantities are in SI units. T is the temperature above that of the cooled piece.
side = 0.1
n = args.cells
domain = mesh.create_rectangle(comm, [(0, 0), (side, side)], (n, n), mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1))
cells = fem.functionspace(domain, ("DG", 0))
num_owned = cells.dofmap.index_map.size_local
u = TrialFunction(V)
v = TestFunction(V)

# The design is a share of copper in each cell. Smoothing it rules out branches thinner than a cell.
share = 0.3
design = fem.Function(cells)
design.x.array[:] = share
density = fem.Function(V)
density.x.array[:] = share
radius = 0.6 * side / n
smoothing = (radius**2 * inner(grad(u), grad(v)) + u * v) * dx
smoother = acms.LinearProblem(smoothing, design * v * dx, u=density)

# The cube makes mixtures conduct poorly for their copper, so that the design avoids them.
k_plastic = 0.4
k_copper = 400.0
k = k_plastic + (k_copper - k_plastic) * density**3
a = k * inner(grad(u), grad(v)) * dx
L = fem.Constant(domain, 1e5) * v * dx
cooled = fem.locate_dofs_geometrical(
    V, lambda x: np.isclose(x[1], 0) & (abs(x[0] - side / 2) < 0.051 * side)
)
bcs = [fem.dirichletbc(0.0, cooled, V)]
T = fem.Function(V)
problem = acms.LinearProblem(a, L, bcs=bcs, u=T)

# More copper lowers the mean of T in proportion to dk/d(density) |grad T|². Since the smoothing is
# symmetric, the same smoothing carries that back to the design.
benefit = fem.Function(V)
benefit_load = 3 * (k_copper - k_plastic) * density**2 * inner(grad(T), grad(T)) * v * dx
benefit_smoother = acms.LinearProblem(smoothing, benefit_load, u=benefit)
benefit_by_cell = fem.form(benefit * TestFunction(cells) * dx)


def improved_design() -> NDArray[np.float64]:
    """Move copper to where it helps most, by the optimality criterion, and keep its amount."""
    benefit_smoother.solve()
    benefits = fem.assemble_vector(benefit_by_cell)
    benefits.scatter_reverse(la.InsertMode.add)
    benefits.scatter_forward()
    old = design.x.array
    wanted = old * np.sqrt(benefits.array.clip(min=0))
    lowest = np.maximum(old - 0.2, 1e-3)
    highest = np.minimum(old + 0.2, 1.0)

    def scaled(log_factor: float) -> NDArray[np.float64]:
        return np.clip(np.exp(log_factor) * wanted, lowest, highest)

    def excess(log_factor: float) -> float:
        return comm.allreduce(scaled(log_factor)[:num_owned].sum()) / n**2 - share

    return scaled(brentq(excess, -50, 50))


def mean(function: fem.Function) -> float:
    return comm.allreduce(fem.assemble_scalar(fem.form(function * dx))) / side**2


# The check: DOLFINx's own solve, at the first step and at every tenth.
mumps = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
prefix = {} if dolfinx.__version__.startswith("0.9.") else {"petsc_options_prefix": "fine_"}
fine = petsc.LinearProblem(a, L, bcs=bcs, petsc_options=mumps, **prefix)

history = []
table = ["    step  copper, %  iterations   mean T, K  mean T, fine"]
for step in tqdm(range(1, args.steps + 1), "Design steps", disable=comm.rank > 0):
    if step > 1:
        design.x.array[:] = improved_design()
        smoother.solve()
    problem.solve()
    history.append(mean(T))
    if step in (1, args.steps) or step % 10 == 0:
        copper = 100 * mean(density)
        table.append(
            f"{step:8d}{copper:11.2f}{problem.iterations:12d}{history[-1]:12.5f}"
            f"{mean(fine.solve()):14.5f}"
        )
say("\n".join(table))

figure = Figure(figsize=(14, 4), layout="constrained")
left, middle, right = figure.subplots(1, 3)
left.set(title="Share of copper", xlabel="x, m", ylabel="y, m")
middle.set(title="Temperature above the cooled piece, K", xlabel="x, m", ylabel="y, m")
right.set(title="Mean temperature, K", xlabel="design step", ylim=(0, 1.05 * max(history)))
plot.field(density, ax=left)
plot.field(T, ax=middle)
right.plot(range(1, args.steps + 1), history, ".-")
if comm.rank == 0:
    figure.savefig(args.output / "heat_sink.png", dpi=80)
say(f"Wrote heat_sink.png to {args.output}")
