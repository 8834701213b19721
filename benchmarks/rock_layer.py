"""Rock as a DOLFINx problem with several loads, and the error of a space for each."""

import math
from typing import Any, NamedTuple

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_acms as acms
from flows import Flow, Values, on_box
from peers import Mumps, as_vector
from references import relative_error

SPE10_SHAPE = (85, 220, 60)  # layer, y, x
SPE10_CELL = (20.0, 10.0)  # feet, in x and y
LEAST_RECTANGLES = 256  # along the longer side: the cells of a coarser field are cut up
SUBDOMAIN_SIDE = 20  # in rectangles
WELL = (0.37, 0.61, 0.43)  # as shares of the extent

DRIVES = {
    "pressure": "Pressure drop",
    "source": "f = 1",
    "flux": "Unit flux at x = 0",
    "sine": "f = sin(πx) sin(2πy)",
    "point": "Point load",
}


class Measurement(NamedTuple):
    error: float  # of solve(), relative, in the energy norm
    effectivity: float  # the estimate over that error
    iterations: int  # of solve(rtol=1e-8)
    final_error: float  # after those iterations
    dim: int
    share: float  # dim over the fine dofs


def layer_flow(field: Values) -> Flow:
    """Return a flow with cells of 20 x 10 ft for a layer of SPE10, and unit squares for others."""
    cells = np.array(field.shape[::-1])
    extent = cells * (SPE10_CELL if field.shape == SPE10_SHAPE[1:] else 1.0)
    rectangles = cells * math.ceil(LEAST_RECTANGLES / cells.max())
    return on_box(extent.tolist(), rectangles.tolist(), [field])


class Reservoir:
    """-div(k grad p) = f, with p = 0 at both ends in y; for the pressure drop, 1 at the lower."""

    def __init__(self, flow: Flow) -> None:
        self.flow = flow
        V = flow.space
        extent = flow.cells * flow.spacing
        self.well = acms.point_loads(V, [extent * WELL[: len(extent)]])
        self._inlet = fem.Function(V)
        self._bcs = [fem.dirichletbc(self._inlet, flow.bcs[0].dof_indices()[0])]
        self._drop = fem.Function(V)
        self._drop.interpolate(lambda x: np.isclose(x[1] / extent[1], 0.0) * 1.0)
        self.loads = self._assemble_loads(extent)
        self._factor()

    def _assemble_loads(self, extent: Values) -> dict[str, Values]:
        flow = self.flow
        v = ufl.TestFunction(flow.space)
        x = ufl.SpatialCoordinate(flow.mesh)
        sine = ufl.sin(np.pi * x[0] / extent[0]) * ufl.sin(2 * np.pi * x[1] / extent[1])
        facet_dim = len(extent) - 1
        left = mesh.locate_entities_boundary(flow.mesh, facet_dim, lambda x: np.isclose(x[0], 0.0))
        tags = mesh.meshtags(flow.mesh, facet_dim, np.sort(left), 1)
        return {
            "pressure": np.zeros(flow.owned),
            "source": flow.load(),
            "flux": flow.load(v * ufl.ds(1, domain=flow.mesh, subdomain_data=tags)),
            "sine": flow.load(sine * v * ufl.dx),
            "point": self.well.getColumnVector(0).array.copy(),
        }

    def _factor(self) -> None:
        self._mumps = Mumps(self.flow)
        self._stiffness = dolfinx.fem.petsc.assemble_matrix(fem.form(self.flow.a))
        self._stiffness.assemble()

    def set_permeability(self, field: Values) -> None:
        """Take another field on the same mesh."""
        self.flow.fields[0].x.array[:] = acms.cell_field(self.flow.mesh, field).x.array
        self._factor()

    def boxes(self, side: int = SUBDOMAIN_SIDE) -> mesh.MeshTags:
        """Return subdomains of about `side` cells a side."""
        shape = [max(1, round(n / side)) for n in self.flow.cells.tolist()]
        return acms.box_subdomains(self.flow.mesh, shape)

    def space(self, **options: Any) -> acms.ACMSSpace:
        """Build a space."""
        return acms.ACMSSpace(self.flow.a, bcs=self._bcs, progress=False, **options)

    def measure(self, space: acms.ACMSSpace, drive: str) -> Measurement:
        """Solve for one of the `DRIVES`, once and then to a tolerance."""
        flow = self.flow
        load = self.loads[drive]
        self._inlet.x.array[:] = self._drop.x.array * (drive == "pressure")
        fine = self._fine_solution(load)
        problem = acms.LinearProblem(flow.a, flow.L, space=space, warn_above=None)

        def error_of(u: fem.Function) -> float:
            return relative_error(self._stiffness, u.x.array[: flow.owned], fine)

        error = error_of(problem.solve(load=load))
        effectivity = problem.estimate_error().relative / error
        final_error = error_of(problem.solve(load=load, rtol=1e-8))
        share = space.dim / flow.dofs
        return Measurement(error, effectivity, problem.iterations, final_error, space.dim, share)

    def _fine_solution(self, load: Values) -> Values:
        owned = self.flow.owned
        lift = self._inlet.x.array[:owned].copy()
        image = np.empty(owned)
        self._stiffness.mult(as_vector(lift), as_vector(image))
        lifted = load - image
        fixed, count = self.flow.bcs[0].dof_indices()
        lifted[fixed[:count]] = 0.0
        return lift + self._mumps.solve(lifted[None])[0]
