"""`homogenize` beside dolfinx_mpc, from the mesh to the tensor, and beside TauFactor.

    python benchmarks/homogenization.py --without mumps --taufactor ../torch/bin/python

With dolfinx_mpc the cell is periodic, and each entry must be within 1e-6 of the largest. It is on
conda-forge. TauFactor has finite volumes, sealed sides and its default tolerance, and runs on the
processor, in any Python that has it. A peer that is missing is skipped.
"""

import importlib.util
import json
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType
from petsc4py import PETSc

import cases
import dolfinx_acms as acms
from cases import POISSON_RATIO, Values
from processes import Figures, timed
from reporting import Results, command_line, digits, positive, quotient, table
from time_petsc import ACCURACY, TITLES, petsc_options, scalar_multigrid

TINY = 10
PERIODIC = {  # the title, the cells along a side, and the solvers under dolfinx_mpc
    "composite": ("Composite: stiffness", 40, ["gamg", "mumps"]),
    "grains": ("Grains: conductivity", 64, [scalar_multigrid()]),
}
SEALED = {"pores": "30% pores", "grains": "Grains"}
TAUFACTOR = """
import json, sys, time, numpy, taufactor
values = numpy.load(sys.argv[1])
start, solvers = time.perf_counter(), []
for axis in (2, 1, 0):
    image = numpy.moveaxis(values == values.max(), axis, 0).astype(int, order="C")
    phases = {1: float(values.min()), 2: float(values.max())}
    solvers.append(taufactor.Solver(image, device="cpu") if values.min() == 0
                   else taufactor.MultiPhaseSolver(image + 1, phases, device="cpu"))
    solvers[-1].solve(verbose=False)
seconds, converged = time.perf_counter() - start, all(each.converged for each in solvers)
diagonal = [float(each.D_eff[0]) for each in solvers]
print(json.dumps({"seconds": seconds, "diagonal": diagonal, "converged": converged}))
"""


def voxels(name: str, size: int) -> Values:
    """Return the coefficient of a cell."""
    if name == "pores":
        noise = cases.noise(size, 3, 1.5)
        return np.where(noise > np.quantile(noise, 0.7), 1.0, 0.0)
    return cases.grains(size, 3, 1e4 if name == "composite" else 1e6)


def material(name: str, size: int) -> tuple[fem.Function, tuple[Any, ...]]:
    """Return the coefficient on the unit cube, and the element."""
    domain = cases.box((1.0,) * 3, (size,) * 3, CellType.hexahedron)
    element = ("Lagrange", 1, (3,)) if name == "composite" else ("Lagrange", 1)
    return cases.on_cells(domain, voxels(name, size)), element


def unit_flux(g: Any) -> Any:
    """Return the flux or the stress where the coefficient is 1."""
    if len(g.ufl_shape) == 1:
        return g
    nu = POISSON_RATIO
    return (ufl.sym(g) + nu / (1 - 2 * nu) * ufl.tr(g) * ufl.Identity(3)) / (1 + nu)


def ours(name: str, size: int) -> Figures:
    """Time the periodic tensor, and go on to a reference, which each peer then confirms."""
    k, element = material(name, size)

    def tensor(rtol: float) -> Values:
        mesh = k.function_space.mesh
        result = acms.homogenize(lambda g: k * unit_flux(g), mesh, element=element, rtol=rtol)
        return result.voigt if name == "composite" else result.tensor

    seconds, found = timed(lambda: tensor(ACCURACY))
    reference = tensor(ACCURACY / 1000)
    error = abs(found - reference).max() / reference.max()
    return {"seconds": seconds, "error": error, "reference": reference.tolist()}


def with_mpc(name: str, size: int, peer: str, reference: list[list[float]]) -> Figures:
    """Time the same with dolfinx_mpc. The tensor comes from the energies here too.

    An iteration ends as soon as its true error is small enough, which no real test could better.
    The clock stands still while that error is computed.
    """
    mpc, utils = map(importlib.import_module, ("dolfinx_mpc", "dolfinx_mpc.utils"))
    k, element = material(name, size)
    exact, mean, unit = np.array(reference), voxels(name, size).mean(), np.eye(3)
    pairs = [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]
    gradients = [np.outer(unit[i], unit[j]) for i, j in pairs] if name == "composite" else [*unit]
    loads = [ufl.as_tensor(each.tolist()) for each in gradients]
    upper_bound = mean * np.array([[ufl.inner(unit_flux(g), h)(0) for g in loads] for h in loads])

    start = time.perf_counter()
    V = fem.functionspace(k.function_space.mesh, element)
    middle = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x, size // 2 / size).all(axis=0))
    bcs = [fem.dirichletbc(np.zeros(V.value_shape), middle, V)]
    ties = mpc.MultiPointConstraint(V)
    ties.create_periodic_constraint_geometrical(
        V, lambda x: np.isclose(x, 1).any(axis=0), lambda x: x - np.isclose(x, 1), bcs
    )
    ties.finalize()
    u, v, G = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(V.mesh, gradients[0].copy())
    a, L = (ufl.inner(k * unit_flux(g), ufl.grad(v)) * cases.dx for g in (ufl.grad(u), -G))
    A, compiled = mpc.assemble_matrix(fem.form(a), ties, bcs), fem.form(L)
    A.setOption(PETSc.Mat.Option.SPD, True)
    if V.value_shape:
        A.setNearNullSpace(utils.rigid_motions_nullspace(ties.function_space))
    ksp = PETSc.KSP().create(MPI.COMM_WORLD)
    ksp.setOptionsPrefix(f"{peer}_")
    for option, value in petsc_options(peer, 3).items():
        PETSc.Options(f"{peer}_")[option] = value
    ksp.setOperators(A)
    ksp.setFromOptions()

    def is_accurate(ksp: PETSc.KSP, iteration: int, residual: float, i: int) -> int:
        nonlocal start
        stopped = time.perf_counter()
        w, b = ksp.getSolution(), ksp.getRhs()
        excess = upper_bound[i, i] + w.dot(A @ w) - 2 * w.dot(b) - exact[i, i]
        start += time.perf_counter() - stopped
        verdict = excess <= ACCURACY * exact.max() or iteration == 1000
        return PETSc.KSP.ConvergedReason.CONVERGED_ITS if verdict else 0

    rows = []
    for i, G.value in enumerate(gradients):
        b, w = mpc.assemble_vector(compiled, ties), A.createVecRight()
        bcs[0].set(b.array)
        if peer != "mumps":
            ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
            ksp.setConvergenceTest(is_accurate, (i,))
        ksp.solve(b, w)
        rows.append([w.array.copy(), b.array.copy(), (A @ w).array.copy()])
    w, b, image = np.swapaxes(rows, 0, 1)
    tensor = upper_bound + w @ image.T - w @ b.T - b @ w.T
    seconds = time.perf_counter() - start
    return {"seconds": seconds, "error": abs(tensor - exact).max() / exact.max()}


def ours_sealed(name: str, size: int) -> Figures:
    """Time all three axes, from the voxels on."""
    grid = acms.Grid(voxels(name, size), (1.0,) * 3, (0.0,) * 3)
    start = time.perf_counter()
    mesh, k = grid.to_mesh(MPI.COMM_WORLD)
    result = acms.homogenize(lambda g: k * g, mesh, element=("Lagrange", 1), boundary="sealed")
    return {"seconds": time.perf_counter() - start, "diagonal": np.diag(result.tensor).tolist()}


def taufactor(name: str, size: int, python: str) -> Figures:
    """Time the same in the Python that has TauFactor."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "voxels.npy"), voxels(name, size))
        output = subprocess.check_output([python, "-I", "-c", TAUFACTOR, path], text=True)
    return json.loads(output.splitlines()[-1])


def periodic_rows(results: Results, name: str, size: int, peers: list[str]) -> Iterator[list[str]]:
    """Yield a row for each solver under dolfinx_mpc."""
    cell = {"name": name, "size": size}
    if not (own := results.of(f"{name}-acms", ours, cell, warm_up={"size": TINY})):
        return
    row = [PERIODIC[name][0], f"{size}³", f"{own['error']:.0e}"]
    if importlib.util.find_spec("dolfinx_mpc") is None:
        yield [*row, "Not installed", "", digits(own["seconds"])]
        return
    for peer in peers:
        arguments = cell | {"peer": peer, "reference": own["reference"]}
        warm_up = {"size": 2, "peer": "mumps"}  # which needs no reference
        if theirs := results.of(f"{name}-{peer}", with_mpc, arguments, warm_up=warm_up):
            times = quotient(own["seconds"], theirs["seconds"])
            yield [*row, TITLES[peer], f"{theirs['error']:.0e}", times]


def main() -> None:
    parser = command_line(__doc__)
    add = parser.add_argument
    add("--only", nargs="*", choices=PERIODIC, default=PERIODIC, help="the periodic cells to run")
    add("--without", nargs="+", default=[], metavar="PEER", help=", ".join(TITLES))
    add("--size", type=positive, help="cells along a side, in place of each problem's own")
    add("--taufactor", metavar="PYTHON", help="a Python that can import taufactor")
    options = parser.parse_args()
    results, size = Results("homogenization", options), TINY if options.quick else options.size
    periodic: list[list[str]] = []
    for name in options.only:
        peers = [peer for peer in PERIODIC[name][2] if peer not in options.without]
        periodic += periodic_rows(results, name, size or PERIODIC[name][1], peers)
    sealed = []
    for name in SEALED if options.taufactor else ():
        cell = {"name": name, "size": size or 64}
        own = results.of(f"sealed-{name}", ours_sealed, cell, warm_up={"size": TINY})
        theirs = results.of(f"taufactor-{name}", taufactor, cell | {"python": options.taufactor})
        if own and theirs:
            values = [", ".join(map(digits, each["diagonal"])) for each in (own, theirs)]
            values[1] += "" if theirs["converged"] else ": not converged"
            times = quotient(own["seconds"], theirs["seconds"])
            sealed.append([SEALED[name], f"{cell['size']}³", *values, times])
    first = ["Periodic cell", "Voxels", "Our error", "dolfinx_mpc with", "Its error", "Seconds"]
    second = ["Sealed sample", "Voxels", "Our diagonal", "TauFactor's", "Seconds"]
    results.finish(table(first, periodic), table(second, sealed))


if __name__ == "__main__":
    main()
