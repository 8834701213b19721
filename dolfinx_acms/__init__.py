"""Spectral ACMS for DOLFINx: small spaces for elliptic problems with high-contrast coefficients.

Every call is collective over the mesh's communicator, and every error is raised on all ranks.
"""

from dolfinx_acms._command import flags as _flags

_flags.answer_help()  # before the seconds that the rest takes

from dolfinx_acms import _requirements  # noqa: F401  (first: it loads MPI and checks DOLFINx)

# isort: split
from dolfinx_acms._base.errors import ConvergenceError
from dolfinx_acms._grids.grid import Grid
from dolfinx_acms._grids.permeability import read_permeability
from dolfinx_acms._grids.read import read_grid
from dolfinx_acms._homogenization import homogenize
from dolfinx_acms._mesh.geometry import box_subdomains, cell_field, refine_with_subdomains
from dolfinx_acms._mesh.partition import graph_subdomains
from dolfinx_acms._mesh.periodic import periodic_space
from dolfinx_acms._mesh.points import point_loads
from dolfinx_acms._outputs.estimate import ErrorEstimate
from dolfinx_acms._preconditioner import Preconditioner
from dolfinx_acms._problem import LinearProblem
from dolfinx_acms._space import ACMSSpace

__version__ = "0.2.0"

__all__ = [
    "ACMSSpace",
    "ConvergenceError",
    "ErrorEstimate",
    "Grid",
    "LinearProblem",
    "Preconditioner",
    "box_subdomains",
    "cell_field",
    "graph_subdomains",
    "homogenize",
    "periodic_space",
    "point_loads",
    "read_grid",
    "read_permeability",
    "refine_with_subdomains",
]
