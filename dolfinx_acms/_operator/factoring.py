"""Factor the matrices of many subdomains, in threads."""

from dolfinx_acms._base.progress import Progress
from dolfinx_acms._decomposition.ordering import Ordering
from dolfinx_acms._decomposition.skeleton import Skeleton
from dolfinx_acms._operator.interior import Workspace
from dolfinx_acms._operator.subdomain_matrix import SubdomainMatrix
from dolfinx_acms._operator.substructure import Substructure, substructure
from dolfinx_acms._parallel.limits import SMALLER, require_memory
from dolfinx_acms._parallel.threads import in_threads


def factor_subdomains(
    skeleton: Skeleton, matrices: dict[int, SubdomainMatrix], progress: Progress
) -> dict[int, Substructure]:
    """Return a substructure for each matrix. Both go by the index in `skeleton.rims`."""
    team = skeleton.team

    def order(i: int) -> Ordering:
        rim = skeleton.rims[i]
        return skeleton.orderings.of(matrices[i].rows, rim.dofs, rim.bounds)

    orderings = dict(zip(matrices, in_threads(team, order, matrices), strict=True))
    remedy = f"{SMALLER}, or more machines"
    kept = [len(skeleton.rims[i].dofs) for i in matrices if orderings[i].keeps_schur]
    require_memory(team, sum(size**2 // 2 for size in kept), "The Schur blocks", remedy)
    entries = sum(ordering.factor_bound for ordering in orderings.values())
    require_memory(team, entries, "The interior factors", remedy)
    workspace = Workspace(orderings.values())

    def factor(i: int) -> Substructure:
        return substructure(skeleton.rims[i], matrices[i], orderings[i], workspace)

    substructures = in_threads(team, factor, progress.track(list(matrices)))
    return dict(zip(matrices, substructures, strict=True))
