"""Which five wells yield most together? One table of responses serves all candidate sites.

Solves -div(k grad s) = q for the drawdown s in an aquifer whose rim keeps its head. The response of
site i to site j is the drawdown at i when j pumps at a rate of 1. A well is a point load, so its
own drawdown depends on the mesh: it stands for a well with a radius of about a fifth of a cell.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from matplotlib.figure import Figure
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.ndimage import gaussian_filter
from tqdm import tqdm
from ufl import TestFunction, TrialFunction, dx, grad, inner

import dolfinx_acms as acms
from dolfinx_acms import plot

comm = MPI.COMM_WORLD
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=200, help="along each side; default: 200")
parser.add_argument("--sites", type=int, default=16, help="along each side; default: 16")
parser.add_argument("--output", type=Path, default="results", help="default: results")
args = parser.parse_args()
if not 3 <= args.sites <= args.cells / 2:
    parser.error("give at least 3 sites, and twice as many cells")
args.output.mkdir(parents=True, exist_ok=True)


def say(text: object) -> None:
    if comm.rank == 0:
        print(text, flush=True)


# Lengths are in m, and the transmissivity k is in m²/day.
side = 1000.0
n = args.cells
domain = mesh.create_rectangle(comm, [(0, 0), (side, side)], (n, n))
noise = gaussian_filter(np.random.default_rng(0).standard_normal((200, 200)), (3, 10))
k = acms.cell_field(domain, 10 * np.exp(2.5 * noise / noise.std()))

V = fem.functionspace(domain, ("Lagrange", 1))
a = k * inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx
L = fem.Constant(domain, 0.0) * TestFunction(V) * dx
domain.topology.create_connectivity(1, 2)
rim = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
bcs = [fem.dirichletbc(0.0, rim, V)]

# Each site is a node of the mesh. Naming the wells as sources gives the space modes for them.
line = np.round(np.linspace(0.15, 0.85, args.sites) * n) * side / n
sites = np.array([(x, y) for x in line for y in line])
wells = acms.point_loads(V, sites)
W = acms.ACMSSpace(a, bcs=bcs, sources=wells)
say(W)
problem = acms.LinearProblem(a, L, space=W)
responses = problem.responses(wells)


def rates(table: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the rates at which wells with these responses all have a drawdown of 1 m."""
    return np.linalg.solve(table, np.ones(len(table)))


def total_rate(group: list[int]) -> float:
    return rates(responses[np.ix_(group, group)]).sum()


# Wells take water from one another. Add, in turn, the site that raises the total most.
chosen: list[int] = []
for _ in tqdm(range(5), "Wells", disable=comm.rank > 0):
    totals = {i: total_rate([*chosen, i]) for i in range(len(sites)) if i not in chosen}
    chosen.append(max(totals, key=totals.__getitem__))
chosen_wells = acms.point_loads(V, sites[chosen])
refined = problem.responses(chosen_wells, rtol=1e-4)

# The check: DOLFINx's own matrix, and a direct solve for each chosen well.
matrix = petsc.assemble_matrix(fem.form(a), bcs=bcs)
matrix.assemble()
solver = PETSc.KSP().create(comm)
solver.setOperators(matrix)
solver.setType("preonly")
solver.pc.setType("cholesky")
solver.pc.setFactorSolverType("mumps")
loads = [chosen_wells.getColumnVector(j) for j in range(5)]
solution = matrix.createVecRight()
fine = np.zeros((5, 5))
for j, load in enumerate(loads):
    solver.solve(load, solution)
    fine[:, j] = [solution.dot(output) for output in loads]

say("\nThe total rate in m³/day, at a drawdown of 1 m, as each well is added:")
say("    x, m    y, m  total rate  with rtol=1e-4  iterations  total rate, fine")
for count, (x, y) in enumerate(sites[chosen], 1):
    say(
        f"{x:8.0f}{y:8.0f}{total_rate(chosen[:count]):12.3f}"
        f"{rates(refined[:count, :count]).sum():16.3f}{problem.iterations:12d}"
        f"{rates(fine[:count, :count]).sum():18.3f}"
    )

pumping = matrix.createVecRight()
pumping.maxpy(rates(refined), loads)
figure = Figure(figsize=(9.6, 4), layout="constrained")
left, right = figure.subplots(1, 2, subplot_kw={"xlabel": "x, m", "ylabel": "y, m"})
left.set_title("Transmissivity, m²/day; dots grow with yield")
right.set_title("Drawdown by the five chosen wells, m")
plot.field(k, log=True, ax=left)
alone = 1 / responses.diagonal()
left.scatter(sites[:, 0], sites[:, 1], 80 * alone / alone.max(), color="white", edgecolor="black")
plot.field(problem.solve(load=pumping), ax=right)
right.scatter(sites[chosen, 0], sites[chosen, 1], 80, facecolor="none", edgecolor="red")
if comm.rank == 0:
    figure.savefig(args.output / "wells.png", dpi=80)
say(f"Wrote wells.png to {args.output}")
