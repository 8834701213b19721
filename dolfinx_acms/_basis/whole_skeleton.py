"""The projection onto the fine scales without localization: one distributed solve."""

import numpy as np

from dolfinx_acms._algebra.assembly import couplings_of, sum_elements, sum_over_ranks
from dolfinx_acms._algebra.blocks import BlockRows
from dolfinx_acms._algebra.solver import Solver
from dolfinx_acms._algebra.solver_options import SolverOptions
from dolfinx_acms._base.indexing import entries
from dolfinx_acms._base.progress import Progress
from dolfinx_acms._base.types import Mask
from dolfinx_acms._basis.numbering import Numbering
from dolfinx_acms._decomposition.parts import Parts
from dolfinx_acms._modes.fine_scales import EdgeModes
from dolfinx_acms._operator.operator import Operator
from dolfinx_acms._parallel.limits import require_dense

_ALLOW_NULL_PIVOTS = SolverOptions({"mat_mumps_icntl_24": 1}, "dolfinx_acms_skeleton_")


def check_size(parts: Parts, num_modes: int = 0) -> None:
    """Refuse a basis that is too large to be dense on the skeleton."""
    functions = int(parts.sizes[parts.is_vertex].sum()) + num_modes
    dofs = int(parts.sizes[: parts.num_free].sum())
    what = f"layers=None, with {functions} functions on {dofs} skeleton dofs,"
    require_dense(functions * dofs, what, "layers=1 or 2")


class WholeSkeleton:
    """The factor of S on all fine scales. The unknowns of an edge are on its owner."""

    def __init__(self, operator: Operator, modes: EdgeModes) -> None:
        self._operator = operator
        self._modes = modes
        skeleton = operator.skeleton
        parts = skeleton.parts
        check_size(parts, int(modes.kept.sum()))
        self._unknowns = Numbering(skeleton.team, modes.dropped, parts.owner, skeleton.held)
        rims = parts.of_subdomain[skeleton.broken.subdomains]
        self._supports = self._unknowns.functions(rims)
        elements = (
            (entries(self._supports, i), modes.modal_block(each))
            for i, each in enumerate(operator.substructures)
        )
        local = sum_elements(self._unknowns.couplings(couplings_of(rims)), elements)
        rows = sum_over_ranks(skeleton.team, local, self._unknowns.numbers, self._unknowns.bounds)
        self._solver = Solver(skeleton.team, rows, _ALLOW_NULL_PIVOTS)

    def project(self, start: BlockRows, out: BlockRows, edges: Mask, progress: Progress) -> None:
        """Put Pi mu, as modal values, in the first rows of the edges, with all columns."""
        skeleton = self._operator.skeleton
        unknowns = self._unknowns
        count = skeleton.team.max(int(out.widths[edges].max(initial=0)))
        loads = np.zeros((unknowns.size, count))
        for i, each in enumerate(progress.track(self._operator.substructures)):
            if len(each.rim.edges):
                columns, functions = start.gather(each.rim.parts)
                modal = self._modes.modal_loads(each.rim, each.apply_schur(functions))
                loads[np.ix_(entries(self._supports, i), columns)] += modal
        solution = unknowns.link.fetch(self._solver.solve(unknowns.link.add_to_owners(loads)))
        for edge in skeleton.held_parts(edges):
            out.add(edge, np.arange(count), solution[unknowns.of_entity(edge)])
