"""Spectral bubbles: the modes of K_II phi = lambda M_II phi below 1 / target^2."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dolfinx_acms._algebra.pencils import eigenpairs_below_one
from dolfinx_acms._base.types import Reals
from dolfinx_acms._operator.substructure import Substructure
from dolfinx_acms._parallel.limits import require_dense


class Bubbles(NamedTuple):
    """The bubbles that one subdomain adds to the basis."""

    functions: Reals  # as columns over its dofs, zero on its rim
    energies: Reals  # a(phi, phi)


def no_bubbles(substructure: Substructure) -> Bubbles:
    """Return an empty set."""
    return Bubbles(np.empty((len(substructure.stiffness), 0)), np.empty(0))


def spectral_bubbles(substructure: Substructure, mass: csr_array, target: float) -> Bubbles:
    """Return the spectral bubbles of a subdomain."""
    size = mass.shape[0]
    inside = np.delete(np.arange(size), substructure.rim.dofs)
    stiffness = substructure.matrix.rows[inside][:, inside]
    mass = mass[inside][:, inside] / target**2
    # Of the dofs whose own Rayleigh quotient is low, a fixed share become modes.
    soft = int(np.count_nonzero(stiffness.diagonal() < mass.diagonal()))
    require_dense(soft * len(inside), "A subdomain's spectral bubbles", "a larger target")
    energies, modes = eigenpairs_below_one(stiffness, mass)
    functions = np.zeros((size, len(modes)))
    functions[inside] = modes.T
    return Bubbles(functions, energies)
