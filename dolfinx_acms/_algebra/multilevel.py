"""A multilevel preconditioner for a large sum of dense semidefinite elements.

`coarsening` makes each level from the one before, and PETSc's PCMG runs the cycle.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy.linalg import eigvalsh_tridiagonal

from dolfinx_acms._algebra.assembly import Element, assemble
from dolfinx_acms._algebra.coarsening import coarsen
from dolfinx_acms._base.temporary import temporary
from dolfinx_acms._parallel.team import Team

_FACTORED_ROWS = 20_000  # a level of at most this size is the last
_STALLED = 0.6  # so is one whose next would keep more than this share of its rows
_LANCZOS_STEPS = 12
_BREAKDOWN = 1e-8  # a Lanczos vector this short means that the Krylov space is exhausted
_DAMPING = 1.6  # over the largest eigenvalue; below 2, the cycle is positive definite


class _Level(NamedTuple):
    """A matrix that is smoothed, and what `Coarsening` has for it."""

    matrix: PETSc.Mat
    root: PETSc.Mat
    restriction: PETSc.Mat


def set_up_multilevel(
    pc: PETSc.PC, team: Team, matrix: PETSc.Mat, elements: Sequence[Element]
) -> None:
    """Make `pc` a fixed, symmetric positive definite preconditioner for its matrix. Collective.

    Args:
        pc: A preconditioner whose operator is `matrix`.
        team: The ranks of the matrix.
        matrix: Symmetric positive definite, in AIJ format, with a unit diagonal.
        elements: This rank's semidefinite squares, each with its global rows. Their sum over all
            ranks is `matrix`, but for a non-negative diagonal. Each is read four times.
    """
    # PETSc counts references, so what `pc` has taken outlives this block.
    with ExitStack() as stack:
        levels: list[_Level] = []
        while not levels or matrix.getSize()[0] > _FACTORED_ROWS:
            coarsening = coarsen(team, matrix, elements)
            root = stack.enter_context(temporary(coarsening.root))
            restriction = stack.enter_context(temporary(coarsening.restriction))
            coarse_rows, rows = restriction.getSize()
            if coarse_rows >= _STALLED * rows:
                break
            levels.append(_Level(matrix, root, restriction))
            elements = coarsening.elements
            owned = restriction.getLocalSize()[0]
            matrix = stack.enter_context(temporary(assemble(team, elements, owned)))

        team.agree()
        if levels:
            _use_cycle(team, pc, levels, matrix)
        else:
            _use_factorization(pc)


def _use_cycle(team: Team, pc: PETSc.PC, levels: list[_Level], coarsest: PETSc.Mat) -> None:
    """Make `pc` a multigrid cycle over the levels, which come finest first."""
    pc.setType("mg")
    pc.setMGLevels(len(levels) + 1)
    # The modes end abruptly at their aggregates, so a V-cycle would worsen with every level.
    pc.setMGCycleType(PETSc.PC.MGCycleType.W)
    with temporary(pc.getMGCoarseSolve()) as last, temporary(last.getPC()) as factorization:
        last.setOperators(coarsest)
        _use_factorization(factorization)
    for number, level in enumerate(reversed(levels), start=1):
        pc.setMGInterpolation(number, level.restriction)  # PETSc tells by its shape to transpose it
        with temporary(pc.getMGSmoother(number)) as smoother:
            _use_block_jacobi(team, smoother, level.matrix, level.root)


def _use_factorization(pc: PETSc.PC) -> None:
    if PETSc.Sys.hasExternalPackage("mumps"):
        pc.setType("cholesky")
        pc.setFactorSolverType("mumps")
    else:
        pc.setType("redundant")


def _use_block_jacobi(team: Team, smoother: PETSc.KSP, matrix: PETSc.Mat, root: PETSc.Mat) -> None:
    """Make the smoother one damped step with W' W, for the root W."""
    root.scale(np.sqrt(_DAMPING / _largest_eigenvalue(team, matrix, root)))
    smoother.setType("richardson")
    smoother.setTolerances(max_it=1)
    with temporary(PETSc.Mat().createNormal(root)) as inverse, temporary(smoother.getPC()) as pc:
        smoother.setOperators(matrix, inverse)
        pc.setType("mat")


def _largest_eigenvalue(team: Team, matrix: PETSc.Mat, root: PETSc.Mat) -> float:
    """Estimate the largest eigenvalue of W A W', by Lanczos' method.

    PETSc's own estimate starts from a random load, which at high contrast excites little but the
    softest modes of the blocks. A random vector in the coordinates of W excites all alike.
    """
    with ExitStack() as stack:
        x, load = (stack.enter_context(temporary(each)) for each in matrix.createVecs())
        previous, current, following = (
            stack.enter_context(temporary(root.createVecLeft())) for _ in range(3)
        )
        current.array[:] = np.random.default_rng(team.rank).standard_normal(current.local_size)
        current.normalize()
        previous.zeroEntries()
        diagonal = []
        off_diagonal = [0.0]
        for _ in range(_LANCZOS_STEPS):
            root.multTranspose(current, x)
            matrix.mult(x, load)
            root.mult(load, following)
            diagonal.append(following.dot(current))
            following.maxpy([-diagonal[-1], -off_diagonal[-1]], [current, previous])
            off_diagonal.append(following.normalize())
            if off_diagonal[-1] < _BREAKDOWN:
                break
            previous, current, following = current, following, previous
    return float(eigvalsh_tridiagonal(diagonal, off_diagonal[1:-1])[-1])
