"""The method written straight from its definition, in dense NumPy, to check the package against.

DOLFINx supplies the fine matrices, on one rank. Every vector and matrix here spans all fine dofs.
"""

from collections import defaultdict

import numpy as np
import scipy.linalg
from dolfinx import fem
from dolfinx import mesh as dmesh
from ufl import TestFunction, TrialFunction, dx, inner

import problems

ROUNDING = 1e-11  # an eigenvalue of this relative size is zero


def dense(form):
    return fem.assemble_matrix(fem.form(form)).to_dense()


def pseudo_inverse(matrix, rtol):
    """SciPy 1.13 cannot invert an empty matrix."""
    return scipy.linalg.pinvh(matrix, rtol=rtol) if matrix.size else matrix


def least_energy(K, free):
    """Return the projection that changes a function on `free` alone, to give it least energy."""
    projection = np.eye(len(K))
    projection[free] -= pseudo_inverse(K[np.ix_(free, free)], ROUNDING) @ K[free]
    projection[:, free] = 0
    return projection


def galerkin(K, basis, load):
    """Return the u in the span of the basis for which K u - load is orthogonal to it."""
    return basis @ (pseudo_inverse(basis.T @ K @ basis, 1e-13) @ (basis.T @ load))


class DenseMethod:
    """The basis and the lift for a problem whose form is linear in `k`. The weight rho is k."""

    def __init__(
        self,
        problem,
        alpha_stab=1.5,
        layers=1,
        target=None,
        bubbles="exact",
        vertex_functions="minimal",
    ):
        self.problem = problem
        self.bubbles = bubbles
        self.target = target
        self._assemble()
        self._classify()
        self.T = least_energy(self.K, self.interior)
        self.schur = [self.T.T @ K @ self.T for K in self.stiffnesses]
        self.S = sum(self.schur)

        self.eigenvalues = []
        self.kept = []
        self.dropped = []
        minimal = np.diag(self.held * 1.0)  # from values at vertices and Dirichlet dofs, to a trace
        for sharers, edge in self.edges:
            inverse_alpha, modes, coupling = self._edge_problem(sharers, edge)
            keep = inverse_alpha <= (1 / alpha_stab if alpha_stab < np.inf else -np.inf)
            self.eigenvalues.append(1 / np.maximum(inverse_alpha, ROUNDING))
            self.kept.append(modes[:, keep])
            self.dropped.append(modes[:, ~keep])
            used = ~keep & (inverse_alpha > ROUNDING)
            minimal -= modes[:, used] / inverse_alpha[used] @ modes[:, used].T @ coupling

        shapes = {"minimal": minimal, "nodal": np.eye(len(minimal))}[vertex_functions]
        corrected = self.T @ (np.eye(len(minimal)) - self._corrector(layers))
        self.vertex_functions = corrected @ shapes[:, self.vertices]
        self.edge_functions = corrected @ self._columns(self.kept)
        self.bubble_modes = self._columns(self._spectral_bubbles() if bubbles == "spectral" else [])
        self._lifting = corrected @ minimal
        self.lift = self._lifting @ self.data
        self._spans_constants = layers is None or vertex_functions == "minimal"

    def _columns(self, blocks):
        return np.hstack([np.empty((len(self.K), 0)), *blocks])

    def _assemble(self):
        """Assemble each subdomain's matrices, by switching k off in all the others."""
        V = self.problem.V
        k = self.problem.k
        tags = self.problem.subdomains
        mass = k * inner(TrialFunction(V), TestFunction(V)) * dx
        values = k.x.array.copy()
        self.stiffnesses = []
        self.masses = []
        self.members = np.zeros((len(set(tags.values)), V.dofmap.index_map.size_local), bool)
        for nodes, tag in zip(self.members, np.unique(tags.values), strict=True):
            own = k.function_space.dofmap.list[tags.find(tag), 0]
            k.x.array[:] = 0
            k.x.array[own] = values[own]
            self.stiffnesses.append(dense(self.problem.a))
            self.masses.append(dense(mass))
            nodes[V.dofmap.list[tags.find(tag)]] = True
        k.x.array[:] = values
        self.K = sum(self.stiffnesses)

        self.data = np.full(len(self.K), np.nan)
        for bc in self.problem.bcs:
            bc.set(self.data)
        self.free = np.isnan(self.data)
        self.data[self.free] = 0

    def _classify(self):
        """Find the interior dofs, the vertices and the edges, from the subdomains of each node."""
        V = self.problem.V
        tdim = self.problem.mesh.topology.dim
        V.mesh.topology.create_connectivity(tdim - 1, tdim)
        facets = dmesh.exterior_facet_indices(V.mesh.topology)
        outer = set(fem.locate_dofs_topological(V, tdim - 1, facets))
        node_of = np.arange(len(self.K)) // V.dofmap.bs
        classes = defaultdict(list)
        for node in np.unique(node_of[self.free]):
            classes[tuple(np.flatnonzero(self.members[:, node])), node in outer].append(node)

        self.interior, self.vertices = np.zeros((2, len(self.K)), bool)
        self.edges = []
        for (sharers, is_outer), nodes in sorted(classes.items()):
            dofs = np.isin(node_of, nodes) & self.free
            if len(sharers) == 1:
                self.interior |= dofs
            elif len(nodes) == 1 if tdim == 3 else len(sharers) > 2 or is_outer:
                self.vertices |= dofs
            else:
                self.edges.append((sharers, dofs))
        self.held = self.vertices | ~self.free
        self.dofs_of = self.members[:, node_of]

    def _edge_problem(self, sharers, edge):
        """Return 1 / alpha from the least up, the modes as columns, and the sum of Sigma_eV."""
        stiff = soft = 0
        for t in sharers:
            stiff += self.schur[t]
            if self.target:
                stiff += self.T.T @ self.masses[t] @ self.T / self.target**2
            K = self.stiffnesses[t]
            relaxed = least_energy(K, self.dofs_of[t] & ~self.held & ~edge)
            soft += relaxed.T @ K @ relaxed
        on_edge = np.ix_(edge, edge)
        inverse_alpha, modes = scipy.linalg.eigh(soft[on_edge], stiff[on_edge])
        return inverse_alpha, np.eye(len(edge))[:, edge] @ modes, soft * self.held

    def _corrector(self, layers):
        """Return the sum of the subdomains' correctors, as a matrix."""
        touching = self.members @ self.members.T
        total = 0
        for t, schur in enumerate(self.schur):
            patch = np.linalg.matrix_power(touching, len(touching) if layers is None else layers)[t]
            inside = [patch[list(sharers)].all() for sharers, _ in self.edges]
            fine_scales = self._columns(self.dropped[e] for e in np.flatnonzero(inside))
            total += galerkin(self.S, fine_scales, schur)
        return total

    def _spectral_bubbles(self):
        for K, M, dofs in zip(self.stiffnesses, self.masses, self.dofs_of, strict=True):
            inside = np.eye(len(K))[:, dofs & self.interior]
            if not inside.size:  # SciPy 1.13 refuses an empty pencil
                continue
            values, vectors = scipy.linalg.eigh(inside.T @ K @ inside, inside.T @ M @ inside)
            yield inside @ vectors[:, values < self.target**-2]

    @property
    def counts(self):
        blocks = self.vertex_functions, self.edge_functions, self.bubble_modes
        return tuple(block.shape[1] for block in blocks)

    def solve(self, a=None):
        """Return the Galerkin solution, for the problem's own form or for another."""
        K = self.K if a is None else dense(a)
        blocks = [self.vertex_functions, self.edge_functions, self.bubble_modes]
        if self.bubbles == "exact":
            blocks.append(np.eye(len(K))[:, self.interior])
        basis = self._columns(blocks)
        basis /= np.sqrt(K.diagonal() @ basis**2)
        lift = self._offset()
        lift += self._lifting @ (self.data - lift * self._fixed())
        return lift + galerkin(K, basis, self._load() - K @ lift)

    def _fixed(self):
        return self.held & ~self.vertices

    def _offset(self):
        """Return the constant that is taken out of the Dirichlet data, by component."""
        size = self.problem.V.dofmap.bs
        typical = np.mean if self._spans_constants else np.min
        offset = np.zeros(len(self.K))
        for c in range(size):
            values = self.data[c::size][self._fixed()[c::size]]
            offset[c::size] = typical(values) if len(values) else 0.0
        return offset

    def _load(self):
        return fem.assemble_vector(fem.form(self.problem.L)).array

    def estimate(self, u):
        """Return the root of the sum of r_e' S_ee^-1 r_e and r_I' K_II^-1 r_I."""
        residual = self._load() - self.K @ u
        parts = [(self.S, edge, self.T.T @ residual) for _, edge in self.edges]
        parts.append((self.K, self.interior, residual))
        return np.sqrt(sum(r[i] @ np.linalg.solve(A[np.ix_(i, i)], r[i]) for A, i, r in parts))

    def everywhere(self, values):
        """Return a vector in the order that `problems.everywhere` gives a function."""
        return problems.everywhere(problems.function(self.problem.V, values))
