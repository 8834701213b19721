"""The solver for a coarse matrix: which kind, and how a null space is kept out of it."""

import math
from collections.abc import Iterable

import numpy as np
from scipy.sparse import csr_array

from dolfinx_acms._algebra.assembly import Element
from dolfinx_acms._algebra.blocks import BlockRows
from dolfinx_acms._algebra.solver import Solver
from dolfinx_acms._algebra.solver_options import FACTORIZATIONS, MULTILEVEL, SolverOptions
from dolfinx_acms._base.types import Reals
from dolfinx_acms._basis.numbering import Numbering
from dolfinx_acms._coarse.space import COARSER
from dolfinx_acms._decomposition.skeleton import Skeleton
from dolfinx_acms._operator.operator import Operator
from dolfinx_acms._parallel.limits import require_memory

# Rows from which the multilevel solver is used, by the dimension of the mesh.
_LARGE = {1: math.inf, 2: 1_000_000, 3: 100_000}
_MULTILEVEL_WORDS = 9  # per entry of the matrix, at the peak of its set-up


def coarse_solver(
    skeleton: Skeleton,
    numbering: Numbering,
    rows: csr_array,
    options: SolverOptions,
    elements: Iterable[Element] | None,
) -> Solver:
    """Return a solver for the owned rows of a coarse matrix. Without `elements` it is factored."""
    team = skeleton.team
    tdim = skeleton.broken.fine.mesh.topology.dim
    is_large = elements is not None and numbering.dim >= _LARGE[tdim]
    kind = options.get("pc_type", MULTILEVEL if is_large else "cholesky")
    if kind in FACTORIZATIONS:
        size = _factor_entries(numbering.dim, team.sum(rows.nnz), tdim) / team.size
        remedy = f'petsc_options={{"pc_type": "{MULTILEVEL}"}}, larger subdomains, or more machines'
        require_memory(team, size, "The factor of the coarse matrix", remedy)
    if kind != MULTILEVEL:
        return Solver(team, rows, options, kind)
    if elements is None:
        return Solver(team, rows, options.but(pc_type="cholesky"))
    require_memory(team, _MULTILEVEL_WORDS * rows.nnz, "The multilevel solver", COARSER)
    numbered = [(numbering.numbers[local], square) for local, square in elements]
    return Solver(team, rows, options, kind, numbered)


def _factor_entries(rows: int, nonzeros: int, tdim: int) -> float:
    """Estimate the fill of nested dissection, as on a grid whose nodes are cliques of rows."""
    if not nonzeros:
        return 0.0
    cliques = 3**tdim * rows**2 / nonzeros
    growth = cliques ** (1 / 3) / 4 if tdim == 3 else math.log2(cliques) / 3
    return min(nonzeros * max(growth, 1.0), rows**2)


def trace_weights(operator: Operator, functions: BlockRows) -> Reals:
    """Return this rank's term of each trace's size by the diagonal of K, which is never zero."""
    squares = BlockRows(functions.heights, functions.pattern)
    np.square(functions.values, out=squares.values)
    return squares.multiply_transposed(operator.skeleton.add_rims(np.abs(operator.rim_diagonal)))


def add_diagonal(rows: csr_array, first: int, diagonal: Reals) -> csr_array:
    """Add to the diagonal of some rows, of which the first has this global number."""
    local = np.arange(rows.shape[0])
    return rows + csr_array((diagonal, (local, first + local)), shape=rows.shape)
