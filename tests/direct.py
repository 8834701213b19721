"""The fine problem as SciPy matrices on every rank, and errors relative to a solution's size."""

import numpy as np
import ufl
from dolfinx import fem
from scipy.sparse import csr_array, vstack
from scipy.sparse.linalg import splu

from problems import gathered, matrix, vector

EPS = np.finfo(float).eps


def sparse(A):
    """Return a PETSc matrix as a SciPy one, on every rank."""
    rows = csr_array(A.getValuesCSR()[::-1], (A.getLocalSize()[0], A.getSize()[1]))
    return csr_array(vstack(A.comm.tompi4py().allgather(rows)))


def whole(u):
    """Return the values of a function in the global order of its dofs, on every rank."""
    return gathered(u.x.petsc_vec)


def owned(V, values):
    """Return the rows of a whole vector or matrix that this rank owns."""
    first, last = np.array(V.dofmap.index_map.local_range) * V.dofmap.index_map_bs
    return values[first:last]


def dirichlet_values(V, bcs):
    """Return a whole vector of the Dirichlet values, with NaN at the free dofs."""
    u = fem.Function(V)
    u.x.array[:] = np.nan
    for bc in bcs:
        bc.set(u.x.array)
    return whole(u)


class Direct:
    """A form and its conditions with the values that they have now. Vectors are whole."""

    def __init__(self, a, bcs=()):
        V = a.arguments()[0].ufl_function_space()
        in_cells = ufl.Form(a.integrals_by_type("cell"))
        self.K = sparse(matrix(a))
        self.in_cells = sparse(matrix(in_cells))
        self.data = dirichlet_values(V, bcs)
        self.free = np.flatnonzero(np.isnan(self.data))
        self.constants = np.tile(np.eye(V.dofmap.bs), (len(self.data) // V.dofmap.bs, 1))

    def solve(self, load):
        """Return the solution for a linear form or a vector, refined in extended precision."""
        b = gathered(vector(load)) if isinstance(load, ufl.Form) else load
        u = np.nan_to_num(self.data)
        if len(self.free):
            factor = splu(self.K[self.free][:, self.free].tocsc())
            precise = self.K.astype(np.longdouble)
            for _ in range(3):
                u[self.free] += factor.solve((b - precise @ u)[self.free].astype(float))
        return u

    def size(self, u):
        """Return the least energy norm of u - c over the constants c, in the cell integrals."""
        varying = u - self.constants @ (self.constants.T @ u) / self.constants[:, 0].sum()
        images = self.in_cells @ self.constants
        energies = self.constants.T @ images
        if energies.diagonal().min() > 100 * EPS * self.in_cells.diagonal().sum():
            varying -= self.constants @ np.linalg.solve(energies, images.T @ varying)
        return np.sqrt(abs(varying @ (self.in_cells @ varying)))

    def error(self, u, exact, offset=0.0):
        """Return the energy norm of u - offset - exact, over the size of `exact`.

        The last digits of each value are left out. The rounding of a load with an offset sets them,
        and a stiff boundary term would magnify them.
        """
        gaps = u - offset - exact
        gaps = np.sign(gaps) * np.maximum(abs(gaps) - 32 * EPS * abs(u), 0)
        return np.sqrt(abs(gaps @ (self.K @ gaps))) / self.size(exact)
