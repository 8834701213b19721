"""Keep the system of a form in step with its values, and with the basis."""

from dolfinx_acms._algebra.solver_options import SolverOptions
from dolfinx_acms._basis.basis import Basis
from dolfinx_acms._coarse.nullspace import Nullspace
from dolfinx_acms._coarse.space import CoarseSpace
from dolfinx_acms._coarse.system import System
from dolfinx_acms._operator.operator import Operator


class LatestSystem:
    """Makes systems with one null space and one set of options, and keeps the last."""

    def __init__(self, nullspace: Nullspace, options: SolverOptions) -> None:
        self._nullspace = nullspace
        self._options = options
        self._system: System | None = None
        self._coarse: CoarseSpace | None = None

    def of(self, basis: Basis, operator: Operator) -> System:
        """Return the system of an operator in a basis. Collective."""
        system = self._system
        if system is None or system.basis is not basis or system.operator is not operator:
            system = System(basis, operator, self._nullspace, self._options, self._coarse)
            self._system = system
            self._coarse = system.coarse
        return system
