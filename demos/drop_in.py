"""How much quicker is a time loop with one name changed? A pressure front runs through rock.

Solves dp/dt = div(k grad p) by backward Euler, from p = 0, with p = 1 at one end and 0 at the
other. The same program runs twice: with DOLFINx's LinearProblem and MUMPS, and with ours.

    python drop_in.py
    mpirun -n 2 python drop_in.py spe_perm.dat --layer 68
"""

import argparse
import sys
from dataclasses import replace
from pathlib import Path
from time import perf_counter
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter
from ufl import TestFunction, TrialFunction, dx, grad, inner

import dolfinx_acms as acms
from dolfinx_acms import plot

comm = MPI.COMM_WORLD
STEPS = 20
CLASSES = {"DOLFINx, with MUMPS": petsc.LinearProblem, "dolfinx_acms": acms.LinearProblem}

# Both classes get these arguments. Ours ignores them, and solves to a relative error of 1e-6.
MUMPS = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
SOLVER: dict[str, Any] = {"petsc_options": MUMPS | {"mat_mumps_icntl_7": 2}}  # the best ordering
if not dolfinx.__version__.startswith("0.9."):
    SOLVER["petsc_options_prefix"] = "flow_"


def simulate(LinearProblem: Any, k: fem.Function, steps: int) -> tuple[fem.Function, list[float]]:
    """An ordinary DOLFINx program. Return the last pressure, and the seconds of each step."""
    domain = k.function_space.mesh
    V = fem.functionspace(domain, ("Lagrange", 1))
    low = np.min(comm.allgather(domain.geometry.x.min(axis=0, initial=np.inf)), axis=0)
    size = np.max(comm.allgather(domain.geometry.x.max(axis=0, initial=-np.inf)), axis=0) - low
    axis = size.argmax()  # the flow runs along the longer side

    def pressure_at(end: float, value: float) -> fem.DirichletBC:
        def is_there(x: Any) -> Any:
            return np.isclose((x[axis] - low[axis]) / size[axis], end)

        return fem.dirichletbc(value, fem.locate_dofs_geometrical(V, is_there), V)

    # A front needs about size^2 / k to cross uniform rock.
    owned = k.x.array[: k.function_space.dofmap.index_map.size_local]
    mean = comm.allreduce(owned.sum()) / comm.allreduce(len(owned))
    dt = fem.Constant(domain, 0.08 * size[axis] ** 2 / mean)

    p, q, p_old = TrialFunction(V), TestFunction(V), fem.Function(V)
    a = (p * q + dt * k * inner(grad(p), grad(q))) * dx(degree=2)
    L = p_old * q * dx(degree=2)
    bcs = [pressure_at(0.0, 1.0), pressure_at(1.0, 0.0)]

    clock = [perf_counter()]
    problem = LinearProblem(a, L, bcs=bcs, **SOLVER)
    for _ in range(steps):
        p_old.x.array[:] = problem.solve().x.array
        clock.append(perf_counter())
    return p_old, np.diff(clock).tolist()


def channelled_rock(n: int) -> acms.Grid:
    """Return winding channels of sand in uneven clay, over seven orders of magnitude."""
    rng = np.random.default_rng(5)
    rivers, patches = (
        gaussian_filter(rng.standard_normal((n, n)), n * np.array(widths), mode="wrap")
        for widths in [(0.025, 0.05), (0.005, 0.012)]
    )
    sand = np.exp(-((rivers / (0.25 * rivers.std())) ** 4))
    return acms.Grid(10 ** (4.5 * sand + 0.4 * patches / patches.std() - 1.5), (1, 1), (0, 0))


def rock_from(options: argparse.Namespace) -> acms.Grid:
    """Return kx in one layer of a file."""
    flags = {flag: getattr(options, flag) for flag in ("shape", "name", "spacing", "layer")}
    grid = acms.read_permeability(options.file, **flags)
    if len(grid.spacing) == 3:
        raise ValueError(
            f"{options.file}: choose a layer with --layer, from 1 to {len(grid.values)}"
        )
    return replace(grid, values=grid.values[..., 0])


def say(text: object) -> None:
    if comm.rank == 0:
        print(text, flush=True)


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
option = parser.add_argument
option("file", nargs="?", type=Path, help="a file for read_permeability; kx is taken")
option("--layer", type=int, metavar="N", help="the layer of a 3D file, counted from 1")
option("--shape", type=int, nargs="+", metavar="N", help="cells along x, y and z, if not in it")
option("--name", help="its keyword, variable or column")
option("--spacing", type=float, nargs="+", metavar="D", help="the size of a cell along x, y and z")
option("--dofs", type=int, default=250_000, metavar="N", help="cut the cells to get about so many")
option("--output", type=Path, default="results", metavar="DIR", help="default: results")
options = parser.parse_args()

try:
    options.output.mkdir(parents=True, exist_ok=True)
    dofs = max(options.dofs, 100)
    rock = rock_from(options) if options.file else channelled_rock(min(245, int(dofs**0.5)))
    active = max(1, int(np.sum(rock.values > 0)))
    _, k = rock.to_mesh(comm, refine=max(1, round((dofs / active) ** 0.5)))
except (ImportError, OSError, ValueError) as error:
    sys.exit(f"drop_in.py: {error}" if comm.rank == 0 else 1)

say("Compiling forms and kernels. That happens once, can take a minute, and is not in the times.")
for each in CLASSES.values():
    simulate(each, channelled_rock(64).to_mesh(comm)[1], steps=2)

say(f"\n{STEPS} time steps, in seconds   The first  A further one      All")
pressures, seconds = [], {}
for name, each in CLASSES.items():
    pressure, times = simulate(each, k, STEPS)
    say(f"{name:<25}{times[0]:12.2f}{np.median(times[1:]):15.3f}{sum(times):9.2f}")
    pressures.append(pressure.x.array)
    seconds[name] = times

theirs, ours = (np.median(times[1:]) for times in seconds.values())
difference = comm.allreduce(abs(pressures[0] - pressures[1]).max(initial=0.0), MPI.MAX)
dofs = pressure.function_space.dofmap.index_map.size_global
say(f"""
Unknowns                                  {dofs}
Ranks                                     {comm.size}
A further step: DOLFINx's time over ours  {theirs / ours:.1f}
Largest difference of the last pressures  {difference:.1e}
""")

figure = Figure(figsize=(12.6, 3.9), layout="constrained")
left, middle, right = figure.subplots(1, 3, gridspec_kw={"wspace": 0.06})
plot.field(k, log=True, ax=left)
plot.field(pressure, ax=middle)
if comm.rank == 0:
    left.collections[0].set_cmap("cividis")
    middle.collections[0].set_cmap("magma")
    left.set(title="Permeability", xticks=[], yticks=[])
    middle.set(title=f"Pressure after {STEPS} steps", xticks=[], yticks=[])
    for (name, times), colour in zip(seconds.items(), ["0.45", "C3"], strict=True):
        right.plot(np.cumsum([0, *times]), "o-", color=colour, markersize=4, label=name)
    right.set(title=f"One program, {dofs:,} unknowns", xlabel="Time steps", ylabel="Seconds")
    right.set(xlim=0, ylim=0, xticks=range(0, STEPS + 1, 5))
    right.spines[["top", "right"]].set_visible(False)
    right.legend(frameon=False)
    figure.savefig(options.output / "drop_in.png", dpi=90)
say(f"Wrote drop_in.png to {options.output}")
