"""The coarse dofs which, held at zero, remove the null vectors that a basis spans."""

import numpy as np

from dolfinx_acms._algebra.blocks import BlockRows
from dolfinx_acms._base.types import Mask, Reals
from dolfinx_acms._basis.basis import Basis
from dolfinx_acms._coarse.nullspace import Nullspace
from dolfinx_acms._parallel.team import Team

_IN_SPAN = 1e-6  # a misfit whose square, an energy, is lost to rounding in the coarse matrix
_DEPENDENT = 1e-12


def fixing_traces(basis: Basis, functions: BlockRows, nullspace: Nullspace, weights: Reals) -> Mask:
    """Mark the pins among the owned functions, which are the basis's traces or start functions."""
    skeleton = basis.skeleton
    traces = skeleton.trace_of(nullspace.vectors.T)
    fits = _fit_traces(basis, functions, traces)
    misfits = skeleton.as_partial(traces - functions.multiply(fits))
    return _choose(skeleton.team, fits[basis.trace_numbering.owned], misfits, weights)


def fixing_functions(basis: Basis, nullspace: Nullspace, weights: Reals) -> Mask:
    """Mark the pins among all owned functions of a basis, bubbles included."""
    skeleton = basis.skeleton
    vectors = nullspace.vectors.T
    fits = np.zeros((basis.numbering.size, len(nullspace)))
    fits[: basis.trace_numbering.size] = _fit_traces(
        basis, basis.traces, skeleton.trace_of(vectors)
    )
    misfits = vectors - np.column_stack([basis.expand(fit[:, None]) for fit in fits.T])
    for span, places, bubbles in basis.each_bubble_set():
        fits[places] = np.linalg.lstsq(bubbles, misfits[span], rcond=None)[0]
        misfits[span] -= bubbles @ fits[places]
    return _choose(skeleton.team, fits[basis.numbering.owned], misfits, weights)


def _fit_traces(basis: Basis, functions: BlockRows, traces: Reals) -> Reals:
    """Return the coarse vectors x for which B x are the traces, if there are such."""
    skeleton = basis.skeleton
    numbering = basis.trace_numbering
    x = np.zeros((numbering.size, traces.shape[1]))
    for part in skeleton.owned_parts(skeleton.parts.is_vertex):
        x[numbering.of_entity(part)] = traces[skeleton.rows_of(part)]
    x = numbering.link.fetch(x[numbering.owned])
    rest = traces - functions.multiply(x)
    for edge in skeleton.owned_parts(basis.modes.kept > 0):
        modal = np.linalg.solve(basis.modes.vectors[edge].T, rest[skeleton.rows_of(edge)])
        x[numbering.of_entity(edge)] = modal[: basis.modes.kept[edge]]
    return numbering.link.fetch(x[numbering.owned])


def _choose(team: Team, fits: Reals, misfits: Reals, weights: Reals) -> Mask:
    """Pick rows of the fits without misfit as a QR factorization with pivoting would."""
    squares, mixtures = np.linalg.eigh(team.sum(misfits.T @ misfits))
    rows = fits @ mixtures[:, squares < _IN_SPAN**2] * np.sqrt(weights)[:, None]
    is_fixing = np.zeros(len(rows), bool)
    first_size = 0.0
    for _ in range(rows.shape[1]):
        sizes = np.linalg.norm(rows, axis=1)
        candidates = team.allgather(rows[sizes.argmax()] if len(rows) else np.zeros(rows.shape[1]))
        lengths = np.linalg.norm(candidates, axis=1)
        winner = int(lengths.argmax())
        first_size = first_size or lengths[winner]
        if lengths[winner] <= _DEPENDENT * first_size:
            break
        if winner == team.rank:
            is_fixing[sizes.argmax()] = True
        direction = candidates[winner] / lengths[winner]
        rows = rows - np.outer(rows @ direction, direction)
    return is_fixing
