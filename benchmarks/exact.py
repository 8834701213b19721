"""The energy norm, and solutions that one process keeps for another to measure its error by."""

from pathlib import Path

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from numpy.typing import NDArray
from petsc4py import PETSc

from cases import COMM, Case, Values


def as_vector(values: Values) -> PETSc.Vec:
    """Return a vector that shares its memory with some owned values."""
    return PETSc.Vec().createWithArray(values, comm=COMM)


def stiffness(form: ufl.Form) -> PETSc.Mat:
    """Return the matrix of a form, without Dirichlet conditions."""
    matrix = petsc.assemble_matrix(fem.form(form))
    matrix.assemble()
    return matrix


def norm(matrix: PETSc.Mat, values: Values) -> float:
    """Return the norm that a matrix gives to a function, from its owned values."""
    image = np.empty(len(values))
    matrix.mult(as_vector(np.ascontiguousarray(values)), as_vector(image))
    return float(np.sqrt(COMM.allreduce(values @ image)))


def relative_error(matrix: PETSc.Mat, values: Values, exact: Values) -> float:
    """Return the distance from the exact values in a matrix's norm, over their own norm."""
    return norm(matrix, values - exact) / norm(matrix, exact)


def save(path: Path, case: Case, solutions: list[Values], norms: list[float]) -> None:
    """Write some solutions, of which each rank has the owned values, and their norms."""
    pieces = COMM.gather((grid_order(case), solutions))
    if pieces:
        whole = np.empty((len(solutions), case.dofs))
        for order, values in pieces:
            whole[:, order] = values
        np.savez(path, solutions=whole, norms=norms)


def load(path: Path, case: Case) -> list[tuple[Values, float]]:
    """Return the owned values and the norm of each solution that was saved."""
    with np.load(path) as file:
        return list(zip(file["solutions"][:, grid_order(case)], file["norms"], strict=True))


def grid_order(case: Case) -> NDArray[np.int64]:
    """Return a number for each owned dof that does not depend on the partition of the mesh."""
    components = case.V.dofmap.index_map_bs
    places = case.V.tabulate_dof_coordinates()[: case.owned // components, : len(case.extent)]
    ticks = np.rint(places / case.extent * 1e6 + 0.123).T  # no node lies on a tie
    axes = [np.unique(np.concatenate(COMM.allgather(np.unique(tick)))) for tick in ticks]
    indices = [np.searchsorted(axis, tick) for axis, tick in zip(axes, ticks, strict=True)]
    nodes = np.ravel_multi_index(indices, [len(axis) for axis in axes])
    return np.add.outer(components * nodes, np.arange(components)).ravel()
