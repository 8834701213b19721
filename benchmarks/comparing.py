"""For the SPE10 benchmarks: the fine solution to compare with, and output from several ranks."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from petsc4py import PETSc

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


def fixed_side(V: fem.FunctionSpace, axis: int, position: float, value: float) -> fem.DirichletBC:
    """Return the condition that a scalar has this value where x[axis] equals `position`."""
    dofs = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[axis], position, rtol=1e-12))
    return fem.dirichletbc(value, dofs, V)


def command_line(description: str | None) -> argparse.ArgumentParser:
    """Return a parser with the option --output."""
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
