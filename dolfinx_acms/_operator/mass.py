"""The rho-weighted mass matrices of the subdomains, which only a `target` calls for."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy.sparse import csr_array

from dolfinx_acms._base import checks
from dolfinx_acms._base.indexing import join
from dolfinx_acms._base.types import Mask
from dolfinx_acms._decomposition.assembler import Assembler
from dolfinx_acms._decomposition.skeleton import Skeleton
from dolfinx_acms._dolfinx.compiled import CompiledForm
from dolfinx_acms._dolfinx.forms import check_form
from dolfinx_acms._dolfinx.snapshot import Snapshot, take_snapshot
from dolfinx_acms._operator.assembly import changed_subdomains


def mass_form(space: fem.FunctionSpace, rho: Any) -> ufl.Form:
    """Return the form of the weighted inner product, with `rho` checked."""
    if isinstance(rho, numbers.Number):
        rho = fem.Constant(space.mesh, checks.above("rho", rho, 0))
    checks.instance("rho", rho, ufl.core.expr.Expr, "a number or a UFL expression")
    if rho.ufl_shape or rho.ufl_free_indices or ufl.algorithms.extract_arguments(rho):
        raise ValueError("rho must be a scalar, without trial or test functions.")
    if any(domain != space.mesh.ufl_domain() for domain in ufl.domain.extract_domains(rho)):
        raise ValueError("rho must be on the mesh of a.")
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    form = rho * ufl.inner(u, v) * ufl.dx(space.mesh)
    if not form.arguments():
        raise ValueError("rho must be positive, not zero.")
    check_form("rho", form, space)
    if isinstance(rho, fem.Constant):
        checks.above("rho", float(rho.value), 0)
    if isinstance(rho, fem.Function) and (rho.x.array < 0).any():
        raise ValueError(f"rho must be positive, but has the value {np.nanmin(rho.x.array):g}.")
    return form


@dataclass(frozen=True)
class Masses:
    """The mass matrix of each owned subdomain, and the values that they were assembled from."""

    matrices: list[csr_array]
    snapshot: Snapshot


def update_masses(
    skeleton: Skeleton, assembler: Assembler, form: CompiledForm | None, earlier: Masses | None
) -> tuple[Masses | None, Mask]:
    """Return the masses for the current rho, and the subdomains in which they changed."""
    if form is None:
        return None, np.zeros(len(skeleton.subdomains.owner), bool)
    old_snapshot = earlier.snapshot if earlier else None
    changed = changed_subdomains(skeleton, form, old_snapshot)
    if earlier is not None and not changed.any():
        return earlier, changed
    by_index = dict(enumerate(earlier.matrices)) if earlier else {}
    by_index |= assembler.matrices(form, changed)
    matrices = [by_index[i] for i in range(len(skeleton.rims))]
    _check_diagonals(skeleton, matrices)
    return Masses(matrices, take_snapshot(form, old_snapshot)), changed


def _check_diagonals(skeleton: Skeleton, matrices: list[csr_array]) -> None:
    """Require a finite, positive rho. Of an expression, only the assembled matrices tell."""
    diagonal = join([mass.diagonal() for mass in matrices])
    message = "rho holds NaN or inf at {where}. Give finite values."
    skeleton.broken.raise_at(np.flatnonzero(~np.isfinite(diagonal)), message)
    message = "rho must be positive, and is not at {where}."
    skeleton.broken.raise_at(np.flatnonzero(diagonal <= 0), message)
