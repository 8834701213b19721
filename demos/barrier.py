"""Where does a wall hold back most groundwater? One space follows it through all candidates.

Solves div(k grad h) = 0 for the head h in an aquifer, which is 10 m higher on the left than on the
right. A wall changes k in a few subdomains, and `update()` redoes only those.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter
from tqdm import tqdm
from ufl import TestFunction, TrialFunction, dx, grad, inner

import dolfinx_acms as acms
from dolfinx_acms import plot

comm = MPI.COMM_WORLD
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=200, help="along each side; default: 200")
parser.add_argument("--sites", type=int, default=10, help="along each side; default: 10")
parser.add_argument("--fracture", action="store_true", help="place a fracture, for the most flow")
parser.add_argument("--output", type=Path, default="results", help="default: results")
args = parser.parse_args()
if args.cells < 20 or args.sites < 1:
    parser.error("give at least 20 cells and 1 site")
args.output.mkdir(parents=True, exist_ok=True)


def say(text: object) -> None:
    if comm.rank == 0:
        print(text, flush=True)


# Lengths are in m, and the transmissivity k is in m²/day.
side = 1000.0
n = args.cells
domain = mesh.create_rectangle(comm, [(0, 0), (side, side)], (n, n))
noise = gaussian_filter(np.random.default_rng(0).standard_normal((200, 200)), (3, 10))
natural = acms.cell_field(domain, 10 * np.exp(2.5 * noise / noise.std()))
k = natural.copy()

V = fem.functionspace(domain, ("Lagrange", 1))
a = k * inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx
L = fem.Constant(domain, 0.0) * TestFunction(V) * dx
drop = 10.0
inlet = fem.dirichletbc(drop, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)), V)
outlet = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], side)), V)

W = acms.ACMSSpace(a, bcs=[inlet, outlet])
say(W)
problem = acms.LinearProblem(a, L, space=W)
problem.solve()
natural_flow = problem.reaction(inlet)
say(f"\nNatural flow rate: {natural_flow:.2f} m³/day")

# A wall lies across the flow, and a fracture along it. Each is 200 m long and two cells wide.
feature = "fracture" if args.fracture else "wall"
half_length = np.array([100, 0] if args.fracture else [0, 100])
half_extent = np.maximum(half_length, side / n)
k_inside = 1e6 if args.fracture else 1e-4
midpoints = k.function_space.tabulate_dof_coordinates()[:, :2]


def place(site: NDArray[np.float64]) -> None:
    is_inside = (abs(midpoints - site) < half_extent).all(axis=1)
    k.x.array[:] = np.where(is_inside, k_inside, natural.x.array)


line = np.linspace(100, side - 100, args.sites)
sites = np.array([(x, y) for x in line for y in line])
flows = np.zeros(len(sites))
redone = np.zeros(len(sites), int)
for i, site in enumerate(tqdm(sites, "Candidates", disable=comm.rank > 0)):
    place(site)
    redone[i] = W.update()
    problem.solve()
    flows[i] = problem.reaction(inlet)
changes = 100 * (flows / natural_flow - 1)
best = np.argsort(-abs(changes))[:5]

# The check: DOLFINx's own solve. Its flow rate is the dissipation divided by the drop.
mumps = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
prefix = {} if dolfinx.__version__.startswith("0.9.") else {"petsc_options_prefix": "fine_"}
head = fem.Function(V)
fine = petsc.LinearProblem(a, L, bcs=[inlet, outlet], u=head, petsc_options=mumps, **prefix)
dissipation = fem.form(k * inner(grad(head), grad(head)) * dx)

say(f"The best sites for a {feature}, and the flow rate with it in m³/day:")
say("    x, m    y, m  subdomains redone   flow rate  flow rate, fine  change, %")
for i in best:
    place(sites[i])
    fine.solve()
    fine_flow = comm.allreduce(fem.assemble_scalar(dissipation)) / drop
    x, y = sites[i]
    say(f"{x:8.0f}{y:8.0f}{redone[i]:19d}{flows[i]:12.3f}{fine_flow:17.3f}{changes[i]:+11.1f}")

place(sites[best[0]])
W.update()
figure = Figure(figsize=(14, 4), layout="constrained")
left, middle, right = figure.subplots(1, 3, subplot_kw={"xlabel": "x, m", "ylabel": "y, m"})
left.set_title("Natural transmissivity, m²/day")
middle.set_title(f"Change of the flow rate by a {feature} here, %")
right.set_title(f"Head with the best {feature}, m")
plot.field(natural, W, log=True, ax=left)
colours = "Reds" if args.fracture else "Reds_r"
dots = middle.scatter(sites[:, 0], sites[:, 1], s=150, c=changes, cmap=colours, edgecolor="grey")
middle.set(aspect="equal", xlim=(0, side), ylim=(0, side))
figure.colorbar(dots)
plot.field(problem.solve(), ax=right)
ends = sites[best[0]] + np.outer([-1, 1], half_length)
right.plot(ends[:, 0], ends[:, 1], color="red", linewidth=2)
if comm.rank == 0:
    figure.savefig(args.output / "barrier.png", dpi=80)
say(f"Wrote barrier.png to {args.output}")
