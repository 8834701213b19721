"""The load K 1 that a constant causes, exactly zero for the terms that vanish on constants."""

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_arguments


def constant_response(energy: ufl.Form, constant: fem.Function) -> ufl.Form | None:
    """Return the linear form a(constant, v), or None if that is zero for all constants.

    The gradient of the constant is multiplied by zero and not left out. So the compiler picks the
    quadrature of `energy`, and the load is that of the assembled matrix.
    """
    trial = energy.arguments()[1]
    zero = fem.Constant(constant.function_space.mesh, 0.0)
    gradient = {ufl.classes.Grad(trial): zero * ufl.grad(constant)}
    integrals = ufl.replace(expand_derivatives(energy), gradient).integrals()
    kinds = {i.integral_type() for i in integrals if trial in extract_arguments(i.integrand())}
    if not kinds:
        return None
    return ufl.replace(
        ufl.Form([i for i in integrals if i.integral_type() in kinds]), {trial: constant}
    )
