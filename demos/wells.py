"""Where does a well yield most? One space serves all 64 candidate sites.

The pressure is held at 0 around the field. A well that pumps at a rate of 1 draws the pressure
down, and its productivity is 1 over that drawdown.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from ufl import TestFunction, TrialFunction, dx, grad, inner

import dolfinx_acms as acms
from dolfinx_acms import plot
from fields import lognormal
from support import (
    FineSolver,
    command_line,
    fixed_square,
    integral,
    panels,
    save_picture,
    say,
)

comm = MPI.COMM_WORLD
output = command_line(__doc__).parse_args().output

domain = mesh.create_unit_square(comm, 160, 160)
V = fem.functionspace(domain, ("Lagrange", 1))
k = acms.cell_field(domain, lognormal((160, 160), smoothing=(2, 8), spread=3.0))
a = k * inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx
bcs = fixed_square(V)

# `target` adds the edge modes that a concentrated source excites.
W = acms.ACMSSpace(a, acms.box_subdomains(domain, (10, 10)), bcs=bcs, target=0.025, rho=k)
say(W)

well = fem.Function(V)
L = well * TestFunction(V) * dx
problem = acms.LinearProblem(a, L, space=W)


def drill(site: tuple[float, float], radius: float = 0.015) -> None:
    """Move the well, a bell whose integral is 1. The next solve sees the change."""
    well.interpolate(lambda x: np.exp(-((x[0] - site[0]) ** 2 + (x[1] - site[1]) ** 2) / radius**2))
    well.x.array[:] /= np.pi * radius**2


def productivity(drawdown: fem.Function) -> float:
    return 1 / integral(well * drawdown * dx)


# Screen all sites, at one back-substitution each.
grid = np.linspace(0.15, 0.85, 8)
screened = {}
for site in [(x, y) for x in grid for y in grid]:
    drill(site)
    screened[site] = productivity(problem.solve())
best = sorted(screened, key=screened.__getitem__, reverse=True)[:5]

# Screening overrates a well, since a Galerkin solution is too stiff. Iterate for the best sites.
fine = FineSolver(a, bcs)
say("\n     x      y   screened  rtol=1e-4  iterations       fine")
for site in best:
    drill(site)
    refined = productivity(problem.solve(rtol=1e-4))
    say(
        f"{site[0]:6.2f} {site[1]:6.2f} {screened[site]:10.5f} {refined:10.5f} "
        f"{problem.iterations:11d} {productivity(fine.solve(L)):10.5f}"
    )

drill(best[0])
figure, axes = panels("Permeability; dots grow with productivity", "Drawdown of the best well")
plot.field(k, log=True, ax=axes[0])
sizes = [120 * value / screened[best[0]] for value in screened.values()]
xs, ys = np.transpose(list(screened))
axes[0].scatter(xs, ys, sizes, color="white", edgecolor="black")
plot.field(problem.solve(rtol=1e-4), W, ax=axes[1])
save_picture(figure, output / "wells.png")
