"""What the matrices of a form must be, and what must fit in memory before they are factored."""

import numpy as np

from dolfinx_acms._base.indexing import join
from dolfinx_acms._decomposition.skeleton import Skeleton
from dolfinx_acms._operator.subdomain_matrix import SubdomainMatrix
from dolfinx_acms._parallel.limits import SMALLER, require_dense

_ASYMMETRY = 1e-10  # as a share of the diagonal: well above what rounding gives

NOT_POSITIVE = "a is not positive{}. Check the signs of its coefficients and terms."
SINGULAR = (
    "The problem is singular: the load acts on a motion{} that has no energy, or too little for "
    "double precision at this contrast. Hold it with a Dirichlet condition, or balance the load "
    "and pass the motion in nullspace."
)


def check_rims(skeleton: Skeleton) -> None:
    """Refuse subdomains whose Schur blocks would not fit."""
    widest = int(np.diff(skeleton.rim_bounds).max(initial=0))
    require_dense(widest**2, f"A subdomain with {widest} dofs on its rim", SMALLER)


def check_matrices(skeleton: Skeleton, matrices: list[SubdomainMatrix]) -> None:
    """Refuse matrices that are not finite, not symmetric, or negative on their diagonal."""
    broken = skeleton.broken
    diagonal = join([matrix.diagonal for matrix in matrices])
    broken.raise_at(
        np.flatnonzero(np.isnan(diagonal)),
        "a holds NaN or inf at {where}. Check its coefficients and the cells there.",
    )
    is_asymmetric = np.array([matrix.asymmetry > _ASYMMETRY for matrix in matrices], bool)
    broken.raise_at(
        broken.bounds[:-1][is_asymmetric],
        "a is not symmetric in the subdomain at {where}. Leave out terms such as advection, "
        "and for a Jacobian freeze the coefficient as in Picard's method; `reduce` takes any form.",
    )
    on_skeleton = skeleton.complete(skeleton.add_rims(diagonal[skeleton.rim_dofs, None]))
    diagonal[skeleton.rim_dofs] = on_skeleton[skeleton.rim_trace_rows, 0]
    diagonal[skeleton.constrained] = 1.0
    is_negative = diagonal < 0
    for matrix, rim in zip(matrices, skeleton.rims, strict=True):
        if not diagonal[rim.span].all():  # a zero needs a row of zeros
            has_entries = abs(matrix.rows).sum(axis=1) > 0
            is_negative[rim.span] |= has_entries & (diagonal[rim.span] == 0)
    broken.raise_at(np.flatnonzero(is_negative), NOT_POSITIVE.format(" at {where}"))
