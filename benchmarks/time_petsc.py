"""Time PETSc's solvers on one of the cases, each in its best settings."""

import time
from pathlib import Path
from typing import Any

import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from petsc4py import PETSc

import exact
from cases import COMM, Case, Values, make_case
from processes import Figures, peak_memory, timed

ACCURACY = 1e-6
TITLES = {"boomeramg": "BoomerAMG", "gamg": "GAMG", "mumps": "MUMPS"}


def petsc_options(peer: str, dim: int) -> dict[str, Any]:
    """Return the settings of a peer."""
    if peer == "mumps":
        direct = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": peer}
        return direct | ({"mat_mumps_icntl_7": 2} if dim == 2 else {})  # AMF, the quickest in 2D
    if peer == "gamg":
        smoother = {"mg_levels_pc_type": "sor"}
        return {"ksp_type": "cg", "pc_type": "gamg", "pc_gamg_threshold": 0.02} | smoother
    return {
        "ksp_type": "cg",
        "pc_type": "hypre",
        "pc_hypre_boomeramg_coarsen_type": "HMIS",
        "pc_hypre_boomeramg_interp_type": "ext+i",
        "pc_hypre_boomeramg_P_max": 4,
        "pc_hypre_boomeramg_strong_threshold": 0.25 if dim == 2 else 0.5,
    }


def scalar_multigrid() -> str:
    """Return BoomerAMG where PETSc has it, and else GAMG."""
    return "boomeramg" if PETSc.Sys.hasExternalPackage("hypre") else "gamg"


def assemble_load(case: Case, form: ufl.Form | None = None) -> Values:
    """Return the owned entries of a load, by default the case's, with the boundary values."""
    b = fem.assemble_vector(case.compiled_L if form is None else fem.form(form))
    if case.drop.value.any():
        fem.apply_lifting(b.array, [case.compiled_a], [case.bcs])
    b.scatter_reverse(la.InsertMode.add)
    return _with_boundary_values(case, b.array)


def _with_boundary_values(case: Case, values: Values) -> Values:
    for bc in case.bcs:
        bc.set(values)
    return values[: case.owned]


class System:
    """The matrix, as DOLFINx assembles it."""

    def __init__(self, case: Case) -> None:
        self.case = case
        self.matrix = petsc.create_matrix(case.compiled_a)
        # Stored zeros only add work, but without them a block matrix would lose its blocks.
        self.matrix.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, not case.V.value_shape)
        self.assemble()
        self.matrix.setOption(PETSc.Mat.Option.SPD, True)

    def assemble(self) -> None:
        """Fill the matrix for the current coefficient."""
        if self.matrix.isAssembled():
            self.matrix.zeroEntries()
        petsc.assemble_matrix(self.matrix, self.case.compiled_a, bcs=self.case.bcs)
        self.matrix.assemble()

    def solver(self, peer: str) -> PETSc.KSP:
        """Return a peer, set up."""
        if peer == "gamg" and self.case.V.value_shape:
            self.matrix.setNearNullSpace(_rigid_motions(self.case))
        ksp = PETSc.KSP().create(COMM)
        ksp.setOptionsPrefix(f"{peer}_")
        for name, value in petsc_options(peer, len(self.case.extent)).items():
            PETSc.Options(f"{peer}_")[name] = value
        ksp.setOperators(self.matrix)
        ksp.setFromOptions()
        ksp.setErrorIfNotConverged(True)
        ksp.setUp()
        return ksp


def _rigid_motions(case: Case) -> PETSc.NullSpace:
    dim = len(case.extent)
    x = case.V.tabulate_dof_coordinates()[: case.owned // dim, :dim]
    return PETSc.NullSpace().createRigidBody(PETSc.Vec().createWithArray(x.ravel(), bsize=dim))


def _solve(system: System, ksp: PETSc.KSP, reference: Values, size: float) -> tuple[float, float]:
    """Return the seconds and the error of a solve from zero, with the assembly of its load.

    An iteration ends as soon as its true error is small enough, which no real test could better.
    The clock stands still while that error is computed.
    """
    case = system.case
    x = _with_boundary_values(case, fem.Function(case.V).x.array)
    stopped = 0.0

    def error() -> float:
        return exact.norm(system.matrix, x - reference) / size

    def is_accurate(ksp: PETSc.KSP, iteration: int, residual: float) -> int:
        nonlocal stopped
        start = time.perf_counter()
        verdict = error() <= ACCURACY or iteration == 1000
        stopped += time.perf_counter() - start
        return PETSc.KSP.ConvergedReason.CONVERGED_ITS if verdict else 0

    if ksp.getType() == "cg":
        ksp.setInitialGuessNonzero(True)
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        ksp.setConvergenceTest(is_accurate)
    seconds, _ = timed(lambda: ksp.solve(exact.as_vector(assemble_load(case)), exact.as_vector(x)))
    return seconds - stopped, error()


def two_loads(peer: str, name: str, size: int, spe10: str | None, folder: str) -> Figures:
    """Solve for the first load and a further one. The folder holds the references."""
    case = make_case(name, size, spe10)
    references = exact.load(Path(folder, f"{name}-{size}.npz"), case)
    assembly, system = timed(lambda: System(case))
    set_up, ksp = timed(lambda: system.solver(peer))
    seconds, error = _solve(system, ksp, *references[0])
    figures = {"first": assembly + set_up + seconds, "iterations": ksp.getIterationNumber()}
    with case.further_load():
        figures["further"], further_error = _solve(system, ksp, *references[1])
    figures |= {"error": max(error, further_error), "memory": peak_memory()}
    ksp.destroy()
    return figures
