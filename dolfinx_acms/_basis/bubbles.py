"""Spectral bubbles: the modes of K_II phi = lambda M_II phi below 1 / target^2."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dolfinx_acms._algebra.pencils import eigenpairs_below_one
from dolfinx_acms._base.errors import warn
from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._basis.options import Options
from dolfinx_acms._decomposition.renewal import Renewal
from dolfinx_acms._operator.mass import Masses
from dolfinx_acms._operator.operator import Operator
from dolfinx_acms._operator.substructure import Substructure
from dolfinx_acms._parallel.limits import require_dense


class Bubbles(NamedTuple):
    """The bubbles that one subdomain adds to the basis."""

    functions: Reals  # as columns over its dofs, zero on its rim
    energies: Reals  # a(phi, phi)


def find_bubbles(
    operator: Operator, masses: Masses | None, options: Options, renewal: Renewal
) -> tuple[list[Bubbles], Ints | None]:
    """Return those of each owned subdomain and, if they are spectral, the counts of all."""
    skeleton = operator.skeleton
    substructures = operator.substructures
    target = options.target
    if options.bubbles != "spectral" or masses is None or target is None:
        return [Bubbles(np.empty((0, 0)), np.empty(0))] * len(substructures), None
    bubbles = renewal.by_subdomain(
        "bubbles", lambda i: _spectral_bubbles(substructures[i], masses.matrices[i], target)
    )
    counts = np.zeros(len(skeleton.subdomains.owner), np.int64)
    counts[skeleton.broken.subdomains] = [len(energies) for _, energies in bubbles]
    counts = skeleton.team.sum(counts)
    if renewal.is_first and not counts.any():
        warn(
            'bubbles="spectral" adds no function: no subdomain has an eigenvalue below '
            "1 / target^2, with rho as the mass. To resolve eigenvalues up to lambda, make rho "
            "the density of the mass form, and target well below 1 / sqrt(lambda)."
        )
    return bubbles, counts


def _spectral_bubbles(substructure: Substructure, mass: csr_array, target: float) -> Bubbles:
    """Return the spectral bubbles of a subdomain."""
    size = mass.shape[0]
    inside = np.setdiff1d(np.flatnonzero(substructure.matrix.diagonal), substructure.rim.dofs)
    stiffness = substructure.matrix.rows[inside][:, inside]
    mass = mass[inside][:, inside] / target**2
    # Of the dofs whose own Rayleigh quotient is low, a fixed share become modes.
    soft = int(np.count_nonzero(stiffness.diagonal() < mass.diagonal()))
    require_dense(soft * len(inside), "A subdomain's spectral bubbles", "a larger target")
    energies, modes = eigenpairs_below_one(stiffness, mass)
    functions = np.zeros((size, len(modes)))
    functions[inside] = modes.T
    return Bubbles(functions, energies)
