"""The multiscale solver and its peers, behind one interface. Each is set up when it is made."""

from typing import Any, Protocol

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray
from petsc4py import PETSc
from scipy.sparse import csr_array, csr_matrix, tril

import dolfinx_acms as acms
from flows import Flow

Values = NDArray[np.float64]
LOOSE, TIGHT = 1e-2, 1e-8


class Solver(Protocol):
    """`tolerances` are the relative energy errors it is run to. None is its one-shot answer."""

    tolerances: tuple[float | None, ...]

    def solve(self, load: PETSc.Vec | None, tolerance: float | None, norm: float) -> Values:
        """Solve for an assembled load, or for the problem's own. `norm` is that of the solution."""


class Multiscale:
    """`ACMSSpace` on boxes of `size` cells a side, or on its own subdomains if that is 0."""

    tolerances: tuple[float | None, ...] = (None, TIGHT)

    def __init__(self, flow: Flow, boxes: Any, layers: int, tolerance: float | None) -> None:
        self.space = acms.ACMSSpace(flow.a, boxes, bcs=flow.bcs, layers=layers, progress=False)
        self.problem = acms.LinearProblem(flow.a, flow.L, space=self.space)
        self._owned = flow.space.dofmap.index_map.size_local
        if tolerance:
            self.tolerances = (tolerance,)

    def solve(self, load: PETSc.Vec | None, tolerance: float | None, norm: float) -> Values:
        return self.problem.solve(load=load, rtol=tolerance).x.array[: self._owned]


class Assembled:
    """What all peers start from: DOLFINx's matrix and right-hand side."""

    tolerances: tuple[float | None, ...] = (None,)

    def __init__(self, flow: Flow) -> None:
        a = fem.form(flow.a)
        self.matrix = dolfinx.fem.petsc.assemble_matrix(a, flow.bcs)
        self.matrix.assemble()
        self.first_load = flow.load(a, fem.form(flow.L))
        self.iterations = 0

    def as_scipy(self) -> csr_array:
        """Return the matrix, on one rank, without the zeros that DOLFINx stores."""
        matrix = csr_array(self.matrix.getValuesCSR()[::-1])
        matrix.eliminate_zeros()
        return matrix


class Petsc(Assembled):
    """A KSP. CG stops on the preconditioned norm, which stands for the energy norm of the error."""

    def __init__(self, flow: Flow, options: dict[str, Any]) -> None:
        super().__init__(flow)
        self.matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._ksp = PETSc.KSP().create(MPI.COMM_WORLD)
        self._ksp.setOperators(self.matrix)
        database = PETSc.Options()
        for name, value in options.items():
            database[name] = value
        self._ksp.setFromOptions()
        self._ksp.setErrorIfNotConverged(True)
        self._ksp.setUp()
        self._x = self.matrix.createVecRight()
        if options["ksp_type"] == "cg":
            self.tolerances = (LOOSE, TIGHT)

    def solve(self, load: PETSc.Vec | None, tolerance: float | None, norm: float) -> Values:
        if tolerance:
            self._ksp.setTolerances(rtol=0.0, atol=tolerance * norm, max_it=2000)
        self._ksp.solve(load or self.first_load, self._x)
        self.iterations = self._ksp.getIterationNumber() if tolerance else 0
        return self._x.array_r


class Cholmod(Assembled):
    """CHOLMOD as CVXOPT ships it, for a PETSc that lacks it."""

    def __init__(self, flow: Flow) -> None:
        import cvxopt.cholmod

        super().__init__(flow)
        self._cvxopt = cvxopt
        lower = tril(self.as_scipy()).T.tocsr().T.tocoo()  # by columns, as CVXOPT stores it
        rows, columns = (cvxopt.matrix(i.astype(np.int64)) for i in (lower.row, lower.col))
        matrix = cvxopt.spmatrix(cvxopt.matrix(lower.data), rows, columns)
        self._factor = cvxopt.cholmod.symbolic(matrix)
        cvxopt.cholmod.numeric(matrix, self._factor)

    def solve(self, load: PETSc.Vec | None, tolerance: float | None, norm: float) -> Values:
        x = self._cvxopt.matrix(np.array((load or self.first_load).array_r))
        self._cvxopt.cholmod.solve(self._factor, x)
        return np.asarray(x).ravel()


class PyAmg(Assembled):
    """CG with a V-cycle of Ruge-Stüben multigrid, stopped as `Petsc` stops."""

    tolerances: tuple[float | None, ...] = (LOOSE, TIGHT)

    def __init__(self, flow: Flow) -> None:
        import pyamg

        super().__init__(flow)
        self._matrix = csr_matrix(self.as_scipy())
        hierarchy = pyamg.ruge_stuben_solver(self._matrix, CF=("RS", {"second_pass": True}))
        self._cycle = hierarchy.aspreconditioner()

    def solve(self, load: PETSc.Vec | None, tolerance: float | None, norm: float) -> Values:
        residual = np.array((load or self.first_load).array_r)
        x, direction, previous = np.zeros_like(residual), np.zeros_like(residual), np.inf
        for self.iterations in range(2000):
            z = self._cycle @ residual
            product = residual @ z
            if np.sqrt(abs(product)) < (tolerance or TIGHT) * norm:
                break
            direction, previous = z + product / previous * direction, product
            image = self._matrix @ direction
            length = product / (direction @ image)
            x += length * direction
            residual -= length * image
        return x


def make_peer(name: str, flow: Flow) -> Solver:
    """Set up a peer by name."""
    direct = {"ksp_type": "preonly", "pc_type": "cholesky"}
    if name.startswith("mumps"):
        ordering = {"mumps-amf": 2, "mumps-scotch": 3, "mumps-metis": 5}[name]
        mumps = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": ordering}
        return Petsc(flow, direct | mumps)
    if name == "cholmod" and PETSc.Sys.hasExternalPackage("suitesparse"):
        return Petsc(flow, direct | {"pc_factor_mat_solver_type": "cholmod"})
    if name == "boomeramg":
        threshold = {"pc_hypre_boomeramg_strong_threshold": 0.25 if len(flow.cells) == 2 else 0.5}
        return Petsc(
            flow, {"ksp_type": "cg", "ksp_norm_type": "natural", "pc_type": "hypre"} | threshold
        )
    return Cholmod(flow) if name == "cholmod" else PyAmg(flow)
