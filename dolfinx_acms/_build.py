"""The stages of the build, in order."""

import numpy as np
import ufl

from dolfinx_acms import _whole_skeleton
from dolfinx_acms._basis import Basis
from dolfinx_acms._broken import break_space
from dolfinx_acms._bubbles import find_bubbles
from dolfinx_acms._correctors import Correctors
from dolfinx_acms._dirichlet import Dirichlet
from dolfinx_acms._edge_modes import find_edge_modes
from dolfinx_acms._forms import Compiler
from dolfinx_acms._lift import Lift
from dolfinx_acms._mass import assemble_masses
from dolfinx_acms._options import Options
from dolfinx_acms._progress import Progress
from dolfinx_acms._skeleton import Skeleton
from dolfinx_acms._start_functions import start_functions
from dolfinx_acms._subdomains import Subdomains
from dolfinx_acms._substructures import Substructures, check_rims
from dolfinx_acms._system import check_positive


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
            _whole_skeleton.check_size(skeleton.parts)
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
