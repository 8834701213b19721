"""A layer of rock as a DOLFINx problem: pressure 1 on the lower side, 0 on the upper."""

import math

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from numpy.typing import NDArray
from ufl import Form, TestFunction, TrialFunction, dx, grad, inner

import dolfinx_acms as acms
from comparing import fixed_side

SPE10_SHAPE = (85, 220, 60)  # layer, y, x
SPE10_CELL = (20.0, 10.0)  # feet, in x and y
LEAST_RECTANGLES = 256  # along the longer side: the cells of a coarser field are cut up
SUBDOMAIN_SIDE = 20  # in rectangles


class Reservoir:
    """The mesh, subdomains, forms and conditions of -div(k grad p) = f, for an array k[y, x].

    By default f = 0. With `source`, f = 1 drives the flow instead, and p = 0 on the lower side too.
    An array with the shape of an SPE10 layer has its cells of 20 x 10 ft; others, unit squares.
    """

    def __init__(self, permeability: NDArray[np.float64], *, source: bool = False) -> None:
        cells = np.array(permeability.shape[::-1])
        self.size = cells * (SPE10_CELL if permeability.shape == SPE10_SHAPE[1:] else 1.0)
        self.rectangles = cells * math.ceil(LEAST_RECTANGLES / cells.max())
        self.mesh = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), self.size], self.rectangles)
        self.k = acms.cell_field(self.mesh, permeability)

        V = fem.functionspace(self.mesh, ("Lagrange", 1))
        self.a: Form = self.k * inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx
        self.L: Form = fem.Constant(self.mesh, float(source)) * TestFunction(V) * dx
        self.bcs = [fixed_side(V, 1, 0.0, float(not source)), fixed_side(V, 1, self.size[1], 0.0)]

    def subdomains(self, side: int = SUBDOMAIN_SIDE) -> mesh.MeshTags:
        """Return boxes of about `side` x `side` rectangles."""
        return acms.box_subdomains(self.mesh, [max(1, round(n / side)) for n in self.rectangles])
