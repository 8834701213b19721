"""The rho-weighted mass matrices of the subdomains, which only a `target` calls for."""

import numbers
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy.sparse import csr_array

from dolfinx_acms._inputs import checks
from dolfinx_acms._inputs.forms import Compiler, check_form
from dolfinx_acms._stages.broken import BrokenSpace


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


def assemble_masses(broken: BrokenSpace, form: ufl.Form, compiler: Compiler) -> list[csr_array]:
    """Return the mass matrix of each owned subdomain."""
    masses = broken.assemble(compiler(form, broken.space))
    diagonal = np.concatenate([np.empty(0), *(mass.diagonal() for mass in masses)])
    broken.refuse(~np.isfinite(diagonal), "rho holds NaN or inf at {where}. Give finite values.")
    broken.refuse(diagonal <= 0, "rho must be positive, and is not at {where}.")
    return masses
