"""Loads: from a linear form or a vector of the user's to a broken vector."""

import dolfinx.la
import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_acms._base.types import Reals
from dolfinx_acms._inputs import checks
from dolfinx_acms._stages.skeleton import Skeleton


def assemble_load(skeleton: Skeleton, name: str, form: fem.Form) -> Reals:
    """Return the load of a form that was compiled on the fine space."""
    skeleton.team.agree()
    vector = fem.assemble_vector(form)
    skeleton.team.agree()
    vector.scatter_reverse(dolfinx.la.InsertMode.add)
    return split_load(skeleton, name, vector.array[: skeleton.broken.fine_size])


def read_load(skeleton: Skeleton, vector: PETSc.Vec) -> Reals:
    """Return the load of an assembled vector, which is not changed."""
    checks.instance("load", vector, PETSc.Vec, "an assembled PETSc.Vec")
    if not vector or vector.getLocalSize() != skeleton.broken.fine_size:
        raise ValueError("load must be a vector of the fine space, as assemble_vector returns.")
    return split_load(skeleton, "load", vector.array_r)


def split_load(skeleton: Skeleton, name: str, fine: Reals) -> Reals:
    """Return a fine load as a broken one, with each entry once, and none at Dirichlet dofs."""
    load = skeleton.broken.from_fine.fetch(fine)
    load[skeleton.broken.duplicates] = load[skeleton.constrained] = 0.0
    message = f"{name} holds NaN or inf at {{where}}. Give finite sources and fluxes."
    skeleton.broken.refuse(~np.isfinite(load), message)
    return load
