"""How much water flows through a piece of rock, and what is its effective permeability?

Solves -div(k grad p) = 0 in a multiscale space, with p = 1 where y is least, p = 0 where it is
greatest and all other sides closed, and compares the answer with the fine solution.

    mpirun -n 2 python darcy.py
    mpirun -n 2 python darcy.py --permeability spe_perm.dat --layer 68 --rtol 1e-8
    mpirun -n 2 python darcy.py --permeability PERM.INC --shape 46 112 22 --spacing 80 80 8
    mpirun -n 2 python darcy.py --permeability scan.tif --labels 0=0 255=1e-12
"""

import argparse
import math
import sys
from pathlib import Path
from time import perf_counter
from typing import NoReturn

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import fem, io, mesh
from dolfinx.fem import petsc
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy import ndimage
from ufl import TestFunction, TrialFunction, as_vector, diag, dx, grad, inner, sqrt
from ufl.core.expr import Expr

import dolfinx_acms as acms
from dolfinx_acms import plot

comm = MPI.COMM_WORLD


def say(text: object) -> None:
    if comm.rank == 0:
        print(text, flush=True)


def stop(message: object) -> NoReturn:
    """Leave with one line of explanation. All ranks call this."""
    sys.exit(f"darcy.py: {message}" if comm.rank == 0 else 1)


def spelled(numbers: NDArray[np.generic] | tuple[float, ...]) -> str:
    return " x ".join(f"{number:g}" for number in numbers)


# ---- The command line ----


def label(text: str) -> tuple[float, float]:
    number, permeability = text.split("=")
    return float(number), float(permeability)


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
option = parser.add_argument
option("--permeability", type=Path, metavar="FILE", help="any file that read_grid reads")
option("--shape", type=int, nargs="+", metavar="N", help="cells along x, y and z, if not in FILE")
option("--name", help="the keyword, variable or column of FILE")
option("--spacing", type=float, nargs="+", metavar="D", help="the size of a cell along x, y and z")
option("--active", type=Path, metavar="FILE", help="a grid that is 0 in the inactive cells")
option("--labels", type=label, nargs="+", metavar="L=K", help="a permeability for each image label")
option("--layer", type=int, metavar="N", help="solve this layer alone, counted from 1")
option("--boxes", type=int, nargs="+", metavar="N", help="boxes along x, y and z; no source modes")
option("--rtol", type=float, help="iterate to this relative error in the energy norm")
option("--output", type=Path, default="results", metavar="DIR", help="default: results")
options = parser.parse_args()
reading = {flag: getattr(options, flag) for flag in ("shape", "name", "spacing", "active", "layer")}
reading["labels"] = options.labels and dict(options.labels)
for flag, given in reading.items():
    if given is not None and options.permeability is None:
        stop(f"--{flag} needs --permeability")
if options.rtol is not None and not 0 < options.rtol < 1:
    stop("--rtol must be between 0 and 1")
try:
    options.output.mkdir(parents=True, exist_ok=True)
except OSError as error:
    parser.error(f"cannot make {options.output}: {error.strerror}")


# ---- The rock: a permeability along each axis, which is 0 in cells that take no part ----


def channelled_rock(n: int = 320) -> acms.Grid:
    """Return winding channels of many lengths, a million times as permeable as their banks."""
    rng = np.random.default_rng(0)
    y, x = (np.indices((n, n)) + 0.5) / n
    values = np.ones((n, n, 2))
    for along, across in [(y, x), (x, y)]:
        for lane in np.linspace(0.08, 0.92, 9):
            centre = lane + 0.03 * np.sin(rng.uniform(6, 14) * along + rng.uniform(0, 6))
            is_within_length = abs(along - rng.uniform(0.2, 0.8)) < rng.choice([0.1, 0.15, 1])
            values[is_within_length & (abs(across - centre) < 0.007)] = 1e6
    return acms.Grid(values, spacing=(1.0, 1.0), origin=(0.0, 0.0))


def flowing_cells(active: NDArray[np.bool_], axis: int) -> NDArray[np.bool_]:
    """Drop the pieces that touch neither end, where p is undetermined."""
    pieces, count = ndimage.label(active)
    along = np.nonzero(active)[-1 - axis]
    at_inlet, at_outlet = (pieces[active][along == end] for end in (along.min(), along.max()))
    if not np.intersect1d(at_inlet, at_outlet).size:
        stop(f"no path of active cells joins the two ends in {'xyz'[axis]}: no flow")
    kept_pieces = np.union1d(at_inlet, at_outlet)
    kept = np.isin(pieces, kept_pieces)
    say(f"Inactive cells                   {np.sum(~active)}")
    say(f"Pieces that touch neither end    {count - len(kept_pieces)}")
    say(f"Cells in those pieces            {np.sum(active & ~kept)}")
    say(f"Cells kept                       {kept.sum()}")
    return kept


try:
    path = options.permeability
    rock = channelled_rock() if path is None else acms.read_permeability(path, **reading)
except (ImportError, OSError, ValueError) as error:
    stop(error)
active = rock.values.any(axis=-1)
if path is not None:
    say(f"Read {path}: {spelled(active.shape[::-1])} cells of size {spelled(rock.spacing)}")
if not active.any():
    stop("no cell is active; give positive permeabilities")
dim = active.ndim
axis = 1 if active.shape[-2] > 1 else 0  # a section of one cell in y is crossed in x
kept = flowing_cells(active, axis)

# The domain is the box around the active cells.
(box,) = ndimage.find_objects(active.astype(int))
edges = [x[part.start : part.stop + 1] for x, part in zip(rock.edges, box[::-1], strict=True)]
low, high = np.array([x[[0, -1]] for x in edges]).T
size = high - low
cells = np.array(kept[box].shape[::-1])
say(f"Permeability from {rock.values[kept].min():.3g} to {rock.values[kept].max():.3g}")
say(f"{spelled(cells)} cells over a domain of {spelled(size)}, with flow along {'xyz'[axis]}\n")

# ---- The mesh, the form and the conditions ----

refine = math.ceil((256 if dim == 2 else 16) / cells.max())  # the cells of a coarse grid are cut up
is_even = all(np.allclose(np.diff(x), np.diff(x).mean(), atol=0) for x in edges)
if dim == 2 and is_even and kept[box].all():  # then any mesh of the rectangle will do
    domain = mesh.create_rectangle(comm, [low, high], refine * cells)
    k = as_vector([acms.cell_field(domain, rock.values[box][..., i]) for i in range(dim)])
else:
    domain, k = rock.to_mesh(comm, refine=refine, active=kept)
K = diag(k)

V = fem.functionspace(domain, ("Lagrange", 1))
a = inner(K * grad(TrialFunction(V)), grad(TestFunction(V))) * dx(degree=2)
L = fem.Constant(domain, 0.0) * TestFunction(V) * dx


def pressure_at(position: float, pressure: float) -> fem.DirichletBC:
    slack = 0.1 * np.diff(edges[axis]).min() / refine
    dofs = fem.locate_dofs_geometrical(V, lambda x: abs(x[axis] - position) < slack)
    return fem.dirichletbc(pressure, dofs, V)


inlet = pressure_at(low[axis], 1.0)
outlet = pressure_at(high[axis], 0.0)
bcs = [inlet, outlet]

# ---- The multiscale solution ----

start = perf_counter()
try:
    subdomains = None if options.boxes is None else acms.box_subdomains(domain, options.boxes)
    W = acms.ACMSSpace(a, subdomains, bcs=bcs)
    built = perf_counter()
    say(W)
    problem = acms.LinearProblem(a, L, space=W)
    p = problem.solve(rtol=options.rtol)
except (ValueError, acms.ConvergenceError) as error:
    stop(error)
solved = perf_counter()
flow_rate = problem.reaction(inlet)
estimate = problem.estimate_error()

# ---- The fine solution, by DOLFINx and MUMPS ----

mumps = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
ordering = {"mat_mumps_icntl_7": 2} if dim == 2 else {}  # AMF, the quickest in 2D
prefix = {} if dolfinx.__version__.startswith("0.9.") else {"petsc_options_prefix": "fine_"}
fine_start = perf_counter()
p_fine = petsc.LinearProblem(a, L, bcs=bcs, petsc_options=mumps | ordering, **prefix).solve()
fine_seconds = perf_counter() - fine_start
difference = fem.Function(V)
difference.x.array[:] = p.x.array - p_fine.x.array


def energy(u: fem.Function) -> float:
    return comm.allreduce(fem.assemble_scalar(fem.form(inner(K * grad(u), grad(u)) * dx(degree=2))))


# Under a pressure drop of 1, the flow rate equals the dissipated energy. By Darcy's law it is also
# the effective permeability times the cross-section over the length.
flow_rate_fine = energy(p_fine)
cross_section = size.prod() / size[axis]
say(f"""
In the units of the rock, for a viscosity of 1 and a pressure drop of 1:
Flow rate                {flow_rate:.8g}
Flow rate, fine          {flow_rate_fine:.8g}
Effective permeability   {flow_rate * size[axis] / cross_section:.8g}

Relative to the solution, in the energy norm:
Estimated error          {estimate.relative:.5g}
True error               {math.sqrt(energy(difference) / flow_rate_fine):.5g}
Iterations               {problem.iterations}

Seconds, with the compiling of forms and kernels on a first run:
Build the space          {built - start:.2f}
Solve in it              {solved - built:.2f}
Fine solve (MUMPS)       {fine_seconds:.2f}
""")

# ---- The picture, and files for ParaView ----

Q = fem.functionspace(domain, ("DG", 0))


def in_cells(expression: Expr) -> fem.Function:
    """Evaluate an expression at the midpoints of cells."""
    values = fem.Function(Q)
    values.interpolate(fem.Expression(expression, Q.ufl_element().basix_element.points))
    return values


def from_above(u: fem.Function) -> NDArray[np.float64]:
    """Return the mean of a cell function over each column of the grid; NaN if it is empty."""
    owned = Q.dofmap.index_map.size_local
    x, y, _ = Q.tabulate_dof_coordinates()[:owned].T
    sums = comm.allreduce(np.histogram2d(y, x, edges[1::-1], weights=u.x.array[:owned])[0])
    counts = comm.allreduce(np.histogram2d(y, x, edges[1::-1])[0])
    return sums / np.where(counts > 0, counts, np.nan)


def decades(u: fem.Function) -> Normalize:
    """Return a log scale over all but the least 5% of the values, and 8 decades at most."""
    values = np.concatenate(comm.allgather(u.x.array))
    most = values.max() or 1.0
    return LogNorm(np.clip(np.percentile(values, 5), 1e-8 * most, 0.5 * most), most, clip=True)


permeability = in_cells(k[axis])
speed = in_cells(sqrt(inner(K * grad(p), K * grad(p))))
# The root mean square of this over the domain is about the relative error.
local_error = in_cells(
    sqrt(inner(K * grad(difference), grad(difference)) * size.prod() / flow_rate_fine)
)
panels = {
    "Permeability, in the rock's unit": (permeability, decades(permeability)),
    "Pressure / pressure drop": (in_cells(p), Normalize(0, 1)),
    "Speed, in permeability / length": (speed, decades(speed)),
    "Local relative error, in energy": (local_error, decades(local_error)),
}
figure = Figure(figsize=(16, 4), layout="compressed")
figure.suptitle("Means over z" if dim == 3 else "Grey lines part the subdomains")
for ax, (title, (field, scale)) in zip(figure.subplots(1, 4), panels.items(), strict=True):
    ax.set_title(title, fontsize="medium")
    ax.set(xlabel="x, in the grid's unit", ylabel="y")
    if dim == 2:
        plot.field(field, W if field in (permeability, local_error) else None, ax=ax)
        for picture in ax.collections[:1]:  # on rank 0
            picture.set_norm(scale)
    else:
        picture = ax.pcolormesh(edges[0], edges[1], from_above(field), norm=scale)
        ax.set_aspect("equal" if axis == 1 else "auto")
        figure.colorbar(picture)
if comm.rank == 0:
    figure.savefig(options.output / "darcy.png", dpi=90)

p.name = "pressure"
permeability.name = "permeability"
indicators = estimate.indicators
indicators.name = "indicators"
with io.VTKFile(comm, options.output / "darcy.pvd", "w") as file:
    file.write_function([p, permeability, indicators])
say(f"Wrote darcy.png and darcy.pvd to {options.output}")
