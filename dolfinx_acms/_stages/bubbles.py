"""Stage 8: spectral bubbles, the modes of K_II phi = lambda M_II phi below 1 / target^2."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from dolfinx_acms._algebra.pencils import eigenpairs_below_one
from dolfinx_acms._base.indexing import bounds_of
from dolfinx_acms._base.progress import Progress
from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._inputs.options import Options
from dolfinx_acms._parallel.limits import require_dense
from dolfinx_acms._stages.substructures import Substructures


@dataclass(frozen=True)
class Bubbles:
    """The bubbles in the basis. Lists go with the owned subdomains."""

    functions: list[Reals]  # as columns over the subdomain's dofs, zero on its rim
    energies: list[Reals]  # a(phi, phi)
    bounds: Ints  # of the bubbles of every subdomain, numbered from 0


def find_bubbles(
    substructures: Substructures,
    masses: list[csr_array] | None,
    options: Options,
    progress: Progress,
) -> Bubbles:
    """Return the spectral bubbles, or none if the options do not ask for them."""
    skeleton = substructures.skeleton
    functions = [np.empty((matrix.shape[0], 0)) for matrix in substructures.matrices]
    energies = [np.empty(0)] * len(functions)
    counts = np.zeros(len(skeleton.parts.subdomain_owner), np.int64)
    if options.bubbles == "spectral" and masses is not None and options.target is not None:
        for i, rim in enumerate(progress.track(skeleton.rims)):
            inside = np.delete(np.arange(len(functions[i])), rim.dofs)
            stiffness = substructures.matrices[i][inside][:, inside]
            mass = masses[i][inside][:, inside] / options.target**2
            # Of the dofs whose own Rayleigh quotient is low, a fixed share become modes.
            soft = int(np.count_nonzero(stiffness.diagonal() < mass.diagonal()))
            require_dense(soft * len(inside), "A subdomain's spectral bubbles", "a larger target")
            energies[i], modes = eigenpairs_below_one(stiffness, mass)
            functions[i] = np.zeros((len(functions[i]), len(modes)))
            functions[i][inside] = modes.T
            counts[rim.subdomain] = len(modes)
    return Bubbles(functions, energies, bounds_of(skeleton.team.sum(counts)))
