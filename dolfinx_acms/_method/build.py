"""The way of a form. Sections and theorems are those of Madureira and Sarkis, arXiv:1709.04044."""

from collections.abc import Callable
from dataclasses import dataclass

from dolfinx_acms._base.progress import Progress
from dolfinx_acms._basis.basis import Basis
from dolfinx_acms._basis.bubbles import find_bubbles
from dolfinx_acms._basis.correctors import correct_basis
from dolfinx_acms._basis.lift import prepare_lift
from dolfinx_acms._basis.numbering import number_functions
from dolfinx_acms._basis.options import Options
from dolfinx_acms._basis.start_functions import LeastEnergy, start_functions
from dolfinx_acms._decomposition.assembler import Assembler
from dolfinx_acms._decomposition.neighbourhoods import Neighbourhoods
from dolfinx_acms._decomposition.renewal import Renewal
from dolfinx_acms._dolfinx.compiled import CompiledForm
from dolfinx_acms._modes.edge_energies import find_edge_energies
from dolfinx_acms._modes.edge_modes import find_eigenmodes
from dolfinx_acms._modes.source_modes import add_source_modes
from dolfinx_acms._modes.sources import Sources
from dolfinx_acms._operator.mass import update_masses
from dolfinx_acms._operator.operator import Operator


@dataclass(frozen=True)
class Recipe:
    """All that stays the same from one basis to the next."""

    options: Options
    near: Neighbourhoods
    assembler: Assembler
    mass: CompiledForm | None = None  # weighted by rho, if there is a target
    sources: Sources | None = None


def build_basis(
    substructure: Callable[[], Operator], recipe: Recipe, earlier: Basis | None, progress: Progress
) -> Basis:
    """Fit a basis to the current values of a form. It is `earlier` if none changed. Collective."""
    options, near = recipe.options, recipe.near

    # Substructure: factor the interiors, for the extension T and the Schur blocks (section 2).
    operator = substructure()
    skeleton = operator.skeleton
    old_masses = earlier.masses if earlier else None
    masses, reweighted = update_masses(skeleton, recipe.assembler, recipe.mass, old_masses)
    changed = operator.differs_from(earlier.operator if earlier else None) | reweighted
    if earlier is not None and not changed.any():
        return earlier
    renewal = Renewal(skeleton, changed, earlier.results if earlier else {})

    # Keep the modes of each edge that reach far. The error is then free of the contrast
    # (section 4, Theorem 12).
    with progress.stage("edge modes"):
        energies, couplings = find_edge_energies(
            operator, masses, renewal, with_lines=options.sweeps_lines
        )
        eigenmodes = find_eigenmodes(
            operator, energies, options.alpha_stab, options.target, renewal, progress
        )

    # Our addition: also keep the directions that the expected loads excite.
    with progress.stage("source modes"):
        modes = add_source_modes(operator, recipe.sources, eigenmodes, renewal)

    # Start from those modes, and a function for each vertex (sections 3 and 4). Vertex functions of
    # least energy are our addition.
    with progress.stage("vertex functions"):
        trace_numbering = number_functions(skeleton, near, modes)
        least_energy = LeastEnergy(skeleton, couplings, eigenmodes)
        shape = least_energy if options.vertex_functions == "minimal" else options.vertex_functions
        start = start_functions(near, trace_numbering, modes, shape, renewal)

    # Subtract the correctors. They decay exponentially, so patches will do (sections 3.1 and 4.1,
    # Theorems 8 and 16). The lift of Dirichlet values is our addition.
    with progress.stage("correctors"):
        traces = correct_basis(operator, modes, near, trace_numbering, start, renewal, progress)
        lift = prepare_lift(operator, modes, near, least_energy, renewal)

    # Add the low eigenfunctions of each interior, if the bubbles are spectral (section 5).
    with progress.stage("bubbles"):
        bubbles, counts = find_bubbles(operator, masses, options, renewal)
        numbering = trace_numbering
        if counts is not None:
            numbering = number_functions(skeleton, near, modes, counts)

    return Basis(
        options=options,
        near=near,
        operator=operator,
        masses=masses,
        couplings=couplings,
        eigenmodes=eigenmodes,
        modes=modes,
        trace_numbering=trace_numbering,
        start=start,
        traces=traces,
        lift=lift,
        bubbles=bubbles,
        numbering=numbering,
        changed=changed,
        revisions=renewal.revisions(),
        results=renewal.results,
    )
