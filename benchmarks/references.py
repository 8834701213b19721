"""The fine solutions that every error is measured against, kept in a folder between processes."""

from collections.abc import Callable
from functools import cached_property
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

import dolfinx_acms as acms
from flows import COMM, Flow, Values
from peers import Mumps, as_vector
from tasks import AMPLITUDES, Loads
from workloads import BLOCK

STEPS = 5  # of implicit Euler


def norm(matrix: PETSc.Mat, values: Values) -> float:
    """Return the norm that a matrix gives to a function, from its owned values."""
    x = as_vector(np.array(values))
    image = as_vector(np.empty(len(values)))
    matrix.mult(x, image)
    return float(np.sqrt(x.dot(image)))


def relative_error(matrix: PETSc.Mat, values: Values, exact: Values) -> float:
    """Return the distance from the exact values in a matrix's norm, over their own norm."""
    return norm(matrix, values - exact) / norm(matrix, exact)


class References:
    """Solutions by MUMPS; or, given `rtol`, by our own iteration, checked by their residuals.

    Each is computed when it is first asked for. A run that has set up `mumps`, `problem` or
    `matrix` anyway may assign them.
    """

    def __init__(self, flow: Flow, folder: Path, rtol: float | None) -> None:
        self._flow = flow
        self._folder = folder
        self._rtol = rtol
        self.loads = Loads(flow)

    @cached_property
    def mumps(self) -> Mumps:
        return Mumps(self._flow)

    @cached_property
    def problem(self) -> acms.LinearProblem:
        return acms.LinearProblem(self._flow.a, self._flow.L, bcs=self._flow.bcs)

    @cached_property
    def matrix(self) -> PETSc.Mat:
        return self._flow.matrix(fem.form(self._flow.a))

    def error(self, values: Values, exact: Values) -> float:
        """Return a relative error in the energy norm."""
        return relative_error(self.matrix, values, exact)

    def first(self) -> Values:
        """Return the solution for f = 1."""
        return self._wave(0)

    def smooth(self, number: int) -> Values:
        """Return the solution for one of the smooth loads."""
        if self._rtol:
            load = self.loads.smooth(number + 1)[number]
            return self.function(f"smooth-{number}", lambda: self._solve(load))
        return AMPLITUDES[number] @ self._waves

    def point(self) -> Values:
        """Return the solution for the point load."""
        return self.function("point", lambda: self._solve(self.loads.point()))

    def responses(self, values: Values | None = None) -> Values:
        """Return the responses at all wells to the first block of them. `values` are MUMPS's."""

        def compute() -> Values:
            wells = self.loads.wells
            return self.mumps.responses(wells[:, :BLOCK], wells) if values is None else values

        return self.array("responses", compute)

    def time_step(self) -> float:
        """Return a step with which the steps span the mean time to leave the field."""
        volumes = self.loads.waves[0]
        return COMM.allreduce(volumes @ self.first()) / COMM.allreduce(volumes.sum()) / STEPS

    def stepped(self) -> Values:
        """Return u - 1 after the steps of du/dt = div(k grad u) from u = 0, with 1 at the ends."""

        def compute() -> Values:
            flow = self._flow
            dt = fem.Constant(flow.mesh, self.time_step())
            solver = Mumps(flow, form=flow.mass + dt * flow.a)
            mass = flow.matrix(fem.form(flow.mass))
            stored = -self.loads.waves[:1]
            for _ in range(STEPS):
                values = solver.solve(stored)[0]
                mass.mult(as_vector(values), as_vector(stored[0]))
            return values

        return self.function("stepped", compute)

    def after_change(self, number: int, values: Values | None = None) -> Values:
        """Return the solution for f = 1 after a change that is in force. `values` are MUMPS's."""

        def compute() -> Values:
            return Mumps(self._flow).solve(self.loads.waves[:1])[0] if values is None else values

        return self.function(f"change-{number}", compute)

    def has(self, name: str) -> bool:
        """Tell whether something has been computed."""
        return COMM.bcast(self._path(name).exists())

    def array(self, name: str, compute: Callable[[], Values]) -> Values:
        """Return an array that is the same on all ranks, and compute it if no process has."""
        if not self.has(name):
            values = compute()
            if COMM.rank == 0:
                np.save(self._path(name), values)
            COMM.Barrier()
        return np.load(self._path(name))

    def function(self, name: str, compute: Callable[[], Values]) -> Values:
        """Return the owned values of a function, and compute them if no process has."""
        order = self._flow.grid_order

        def on_the_grid() -> Values:
            whole = np.zeros(np.prod(self._flow.cells + 1))
            whole[order] = compute()
            COMM.Allreduce(MPI.IN_PLACE, whole)
            return whole

        return self.array(name, on_the_grid)[order]

    def _path(self, name: str) -> Path:
        return self._folder / f"{self._flow.dofs}-{self._rtol or 'mumps'}-{name}.npy"

    def _wave(self, number: int) -> Values:
        return self.function(f"wave-{number}", lambda: self._solve(self.loads.waves[number]))

    @cached_property
    def _waves(self) -> Values:
        return np.array([self._wave(number) for number in range(AMPLITUDES.shape[1])])

    def _solve(self, load: Values) -> Values:
        if self._rtol is None:
            return self.mumps.solve(load[None])[0]
        values = self.problem.solve(load=load, rtol=self._rtol).x.array[: len(load)].copy()
        image = np.empty(len(load))
        self.matrix.mult(as_vector(values), as_vector(image))
        # With D the diagonal, |r| in the norm of 1/D is at most about twice the error's energy.
        squares = (load - image) ** 2 / self.matrix.getDiagonal().array
        residual = np.sqrt(COMM.allreduce(squares.sum())) / norm(self.matrix, values)
        if not residual <= 10 * self._rtol:
            raise RuntimeError(f"The reference has a residual of {residual:.1e}. Use MUMPS's.")
        return values
