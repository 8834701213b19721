"""Where does a well yield most? One space serves all 64 candidate sites.

The pressure is held at 0 around the field. A well that pumps at a rate of 1 draws the pressure
down, and its productivity is 1 over that drawdown.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter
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


domain = mesh.create_unit_square(comm, 160, 160)
noise = gaussian_filter(np.random.default_rng(0).standard_normal((160, 160)), (2, 8))
k = acms.cell_field(domain, np.exp(3.0 * (noise - noise.mean()) / noise.std()))
V = fem.functionspace(domain, ("Lagrange", 1))
a = k * inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx
domain.topology.create_connectivity(1, 2)
rim = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
bcs = [fem.dirichletbc(0.0, rim, V)]

# `target` adds the edge modes that a concentrated source excites.
W = acms.ACMSSpace(a, acms.box_subdomains(domain, (10, 10)), bcs=bcs, target=0.025, rho=k)
say(W)

well = fem.Function(V)
L = well * TestFunction(V) * dx
problem = acms.LinearProblem(a, L, space=W, warn_above=None)  # screening is rough on purpose


def drill(site: tuple[float, float], radius: float = 0.015) -> None:
    """Move the well, a bell whose integral is 1. The next solve sees the change."""
    well.interpolate(lambda x: np.exp(-((x[0] - site[0]) ** 2 + (x[1] - site[1]) ** 2) / radius**2))
    well.x.array[:] /= np.pi * radius**2


def productivity(drawdown: fem.Function) -> float:
    return 1 / comm.allreduce(fem.assemble_scalar(fem.form(well * drawdown * dx)))


# Screen all sites, at one back-substitution each.
grid = np.linspace(0.15, 0.85, 8)
screened = {}
for site in [(x, y) for x in grid for y in grid]:
    drill(site)
    screened[site] = productivity(problem.solve())
best = sorted(screened, key=screened.__getitem__, reverse=True)[:5]

# Screening overrates a well, since a Galerkin solution is too stiff. Iterate for the best sites.
mumps = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
prefix = {} if dolfinx.__version__.startswith("0.9.") else {"petsc_options_prefix": "fine_"}
fine = petsc.LinearProblem(a, L, bcs=bcs, petsc_options=mumps, **prefix)
say("\nProductivity of the best sites:")
say("     x      y   screened  rtol=1e-4  iterations       fine")
for site in best:
    drill(site)
    refined = productivity(problem.solve(rtol=1e-4))
    say(
        f"{site[0]:6.2f} {site[1]:6.2f} {screened[site]:10.5f} {refined:10.5f} "
        f"{problem.iterations:11d} {productivity(fine.solve()):10.5f}"
    )

drill(best[0])
figure = Figure(figsize=(9.6, 4), layout="constrained")
axes = figure.subplots(1, 2, subplot_kw={"xlabel": "x / side", "ylabel": "y / side"})
axes[0].set_title("Permeability; dots grow with productivity")
axes[1].set_title("Drawdown of the best well, per unit rate")
plot.field(k, log=True, ax=axes[0])
sizes = [120 * value / screened[best[0]] for value in screened.values()]
xs, ys = np.transpose(list(screened))
axes[0].scatter(xs, ys, sizes, color="white", edgecolor="black")
plot.field(problem.solve(rtol=1e-4), W, ax=axes[1])
if comm.rank == 0:
    figure.savefig(output / "wells.png", dpi=90)
say(f"Wrote wells.png to {output}")
