"""What all demos need: the fine solution to compare with, and output from several ranks."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, io
from dolfinx.fem import petsc
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from petsc4py import PETSc

import dolfinx_acms as acms

comm = MPI.COMM_WORLD


class FineSolver:
    """The ordinary DOLFINx solve: one Cholesky factorization by MUMPS, for any number of loads."""

    def __init__(self, a: ufl.Form, bcs: Sequence[fem.DirichletBC] = ()) -> None:
        self.space = a.arguments()[0].ufl_function_space()
        self.a, self.bcs = fem.form(a), list(bcs)
        matrix = petsc.assemble_matrix(self.a, bcs=self.bcs)
        matrix.assemble()
        self.solver = PETSc.KSP().create(comm)
        self.solver.setOperators(matrix)
        self.solver.setType("preonly")
        self.solver.setErrorIfNotConverged(True)
        self.solver.pc.setType("cholesky")
        self.solver.pc.setFactorSolverType("mumps")
        if self.space.mesh.topology.dim == 2:
            self.solver.pc.setFactorSetUpSolverType()
            self.solver.pc.getFactorMatrix().setMumpsIcntl(7, 2)  # AMF ordering, the quickest in 2D
        self.solver.setUp()

    def solve(self, L: ufl.Form) -> fem.Function:
        """Return the fine solution for this load."""
        u, b = fem.Function(self.space), fem.Function(self.space)
        petsc.assemble_vector(b.x.petsc_vec, fem.form(L))
        petsc.apply_lifting(b.x.petsc_vec, [self.a], [self.bcs])
        b.x.petsc_vec.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        petsc.set_bc(b.x.petsc_vec, self.bcs)
        self.solver.solve(b.x.petsc_vec, u.x.petsc_vec)
        u.x.scatter_forward()
        return u


def integral(form: ufl.Form) -> float:
    """Assemble a scalar over all ranks."""
    return float(comm.allreduce(fem.assemble_scalar(fem.form(form))))


def energy(a: ufl.Form, u: fem.Function) -> float:
    """Return a(u, u)."""
    return integral(ufl.replace(a, dict.fromkeys(a.arguments(), u)))


def relative_error(a: ufl.Form, u: fem.Function, fine: fem.Function) -> float:
    """Return the distance of u from the fine solution in the norm of a, relative to the latter."""
    difference = fem.Function(fine.function_space)
    difference.x.array[:] = u.x.array - fine.x.array
    return float(np.sqrt(energy(a, difference) / energy(a, fine)))


def solve_and_compare(
    problem: acms.LinearProblem,
    a: ufl.Form,
    fine: fem.Function,
    name: str,
    quantity: Callable[[fem.Function], float],
) -> fem.Function:
    """Print a row for the multiscale solution and one for `rtol=1e-6`. Return the latter."""
    say(f"\n  rtol  iterations  estimate     error {name:>13}      fine")
    for rtol in (None, 1e-6):
        u = problem.solve(rtol=rtol)
        say(
            f"{rtol!s:>6} {problem.iterations:11d} {problem.estimate_error().relative:9.2e} "
            f"{relative_error(a, u, fine):9.2e} {quantity(u):#13.7g} {quantity(fine):#9.7g}"
        )
    return u


def cell_values(expression: ufl.core.expr.Expr, cells: fem.FunctionSpace) -> fem.Function:
    """Evaluate a scalar expression in a DG0 space."""
    values = fem.Function(cells)
    values.interpolate(fem.Expression(expression, cells.ufl_element().basix_element.points))
    return values


def fixed_side(V: fem.FunctionSpace, axis: int, position: float, value: float) -> fem.DirichletBC:
    """Return the condition that a scalar has this value where x[axis] equals `position`."""
    dofs = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[axis], position, rtol=1e-12))
    return fem.dirichletbc(value, dofs, V)


def fixed_square(V: fem.FunctionSpace) -> list[fem.DirichletBC]:
    """Return the conditions that a scalar is zero on all sides of the unit square."""
    return [fixed_side(V, axis, position, 0.0) for axis in (0, 1) for position in (0.0, 1.0)]


def command_line(description: str | None) -> argparse.ArgumentParser:
    """Return a parser with the option that all demos have."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--output", type=_folder, default="results", metavar="DIR", help="default: results"
    )
    return parser


def _folder(name: str) -> Path:
    try:
        Path(name).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise argparse.ArgumentTypeError(f"cannot make {name}: {error.strerror}") from error
    return Path(name)


def say(text: object = "") -> None:
    """Print once, however many ranks there are."""
    if comm.rank == 0:
        print(text, flush=True)


def panels(*titles: str, size: tuple[float, float] = (4.6, 3.8)) -> tuple[Figure, list[Axes]]:
    """Return a figure with a row of titled axes, each of this size in inches."""
    figure = Figure(figsize=(size[0] * len(titles), size[1]), layout="constrained")
    return figure, [
        figure.add_subplot(1, len(titles), i, title=title) for i, title in enumerate(titles, 1)
    ]


def save_picture(figure: Figure, path: Path) -> None:
    """Write the figure of rank 0, which is the one that `dolfinx_acms.plot` draws on."""
    if comm.rank == 0:
        figure.savefig(path, dpi=90)
    say(f"Wrote {path}")


def save_for_paraview(path: Path, **functions: fem.Function) -> None:
    """Write functions of one mesh under these names, to a .pvd file and its pieces."""
    for name, function in functions.items():
        function.name = name
    with io.VTKFile(comm, path, "w") as file:
        file.write_function(list(functions.values()))
    say(f"Wrote {path}")
