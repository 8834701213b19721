"""The stages of the build, in order."""

import numpy as np
import ufl

from dolfinx_acms._base.progress import Progress
from dolfinx_acms._inputs.dirichlet import Dirichlet
from dolfinx_acms._inputs.forms import Compiler
from dolfinx_acms._inputs.options import Options
from dolfinx_acms._solving.system import check_positive
from dolfinx_acms._stages import whole_skeleton
from dolfinx_acms._stages.basis import Basis
from dolfinx_acms._stages.broken import break_space
from dolfinx_acms._stages.bubbles import find_bubbles
from dolfinx_acms._stages.correctors import Correctors
from dolfinx_acms._stages.edge_modes import find_edge_modes
from dolfinx_acms._stages.lift import Lift
from dolfinx_acms._stages.mass import assemble_masses
from dolfinx_acms._stages.skeleton import Skeleton
from dolfinx_acms._stages.start_functions import start_functions
from dolfinx_acms._stages.subdomains import Subdomains
from dolfinx_acms._stages.substructures import Substructures, check_rims


def build_basis(
    energy: ufl.Form,
    mass: ufl.Form,
    subdomains: Subdomains,
    dirichlet: Dirichlet,
    options: Options,
    compiler: Compiler,
    progress: Progress,
) -> Basis:
    """Build the basis for the form `energy`. The form `mass` is on the fine space."""
    with progress.stage("skeleton"):
        broken = break_space(compiler.team, mass.arguments()[0].ufl_function_space(), subdomains)
        skeleton = Skeleton(broken, subdomains.owner, dirichlet.dofs)
        check_rims(skeleton)
        if options.layers is None:
            whole_skeleton.check_size(skeleton.parts)
    with progress.stage("assembly"):
        matrices = broken.assemble(compiler(energy, broken.space))
        masses = None if options.target is None else assemble_masses(broken, mass, compiler)
    with progress.stage("substructures"):
        substructures = Substructures(skeleton, matrices, progress)
        may_be_indefinite = substructures.may_be_indefinite()
    with progress.stage("edge modes"):
        modes = find_edge_modes(substructures, masses, options, progress)
    with progress.stage("vertex functions"):
        start = start_functions(skeleton, subdomains, modes, options.vertex_functions)
    with progress.stage("correctors"):
        everywhere = np.ones(len(subdomains.owner), bool)
        traces = Correctors(substructures, modes, options.layers, everywhere).correct(
            start, progress
        )
        lift = Lift(substructures, modes, options)
    with progress.stage("bubbles"):
        bubbles = find_bubbles(substructures, masses, options, progress)
    basis = Basis(options, skeleton, substructures, modes, traces, bubbles, lift)
    if may_be_indefinite:
        check_positive(basis)
    return basis
