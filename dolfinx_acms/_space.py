"""The multiscale function space."""

from collections.abc import Iterable
from dataclasses import asdict
from functools import cached_property
from typing import Any, Literal

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags
from numpy.typing import ArrayLike, NDArray
from petsc4py import PETSc

from dolfinx_acms._base.progress import Progress
from dolfinx_acms._build import build_basis
from dolfinx_acms._inputs import checks, compat, forms
from dolfinx_acms._inputs.dirichlet import Dirichlet
from dolfinx_acms._inputs.options import Options
from dolfinx_acms._solving import reduction
from dolfinx_acms._solving.lookup import mode_number, nearest_vertex_number, unit_function
from dolfinx_acms._solving.tracking import Original
from dolfinx_acms._stages import interfaces
from dolfinx_acms._stages.mass import mass_form
from dolfinx_acms._stages.subdomains import find_subdomains


class ACMSSpace(fem.FunctionSpace):  # type: ignore[misc]
    """A small space, built from a form, whose accuracy does not depend on the contrast.

    Write forms on it as on any space, and solve them with `dolfinx_acms.LinearProblem`. DOLFINx's
    own assemblers and solvers see it as the fine space. Building it is the costly step.

    Args:
        a: A symmetric, positive (semi)definite form on a continuous Lagrange space, scalar or
            vector, with `dx` and `ds` integrals.
        subdomains: Cell tags with any integer values; a number of subdomains, for a graph
            partitioner to make; or `None`, for boxes of a size that may change with the release.
        bcs: Dirichlet conditions on the fine space, or on its components.
        alpha_stab: Edge modes with an eigenvalue at or above this are kept. It must be above 1;
            `math.inf` keeps none.
        layers: Rings of neighbours in the patch of a subdomain, or `None` for no localization.
        target: The target precision, a length. `None` leaves the mass term out of the edge
            eigenproblems.
        rho: The positive weight of the mass term: a number, `Constant`, `Function` or expression.
        bubbles: `"exact"` solves inside each subdomain for each load. `"spectral"`, which needs
            `target`, adds local eigenfunctions to the basis instead. `"none"` does neither.
        vertex_functions: Their shape along the edges: of least energy (`"minimal"`), zero
            (`"nodal"`), or `"linear"` in arc length (2D only).
        progress: Whether rank 0 shows progress bars. `None` shows them on a terminal only.
        form_compiler_options: As for `dolfinx.fem.form`.
        jit_options: As for `dolfinx.fem.form`.

    Raises:
        ValueError: If an argument is out of range, the form is not supported, or the request is
            too large for dense local work.
    """

    def __init__(
        self,
        a: ufl.Form,
        subdomains: MeshTags | int | None = None,
        *,
        bcs: Iterable[fem.DirichletBC] = (),
        alpha_stab: float = 1.5,
        layers: int | None = 1,
        target: float | None = None,
        rho: Any = 1.0,
        bubbles: Literal["exact", "spectral", "none"] = "exact",
        vertex_functions: Literal["minimal", "nodal", "linear"] = "minimal",
        progress: bool | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
    ) -> None:
        self._team = team = forms.team_of_form("a", a)
        with team.guard():
            space = forms.argument_spaces("a", a, 2)[0]
            self._fine = fine = space.fine_space if isinstance(space, ACMSSpace) else space
            options = Options(alpha_stab, layers, target, bubbles, vertex_functions)
            forms.check_space(fine)
            forms.check_energy(a, fine)
            if vertex_functions == "linear" and fine.mesh.topology.dim != 2:
                raise ValueError('vertex_functions="linear" is for 2D only. Use "minimal".')
            if progress is not None:
                checks.instance("progress", progress, bool, "True, False or None")
            mass = mass_form(fine, rho)
            compiler = forms.Compiler.checked(team, form_compiler_options, jit_options)
            checks.same_on_all_ranks(team, **asdict(options))
            clock = Progress(progress if team.rank == 0 else False)

            with clock.stage("subdomains"):
                self._dirichlet = Dirichlet(team, fine, () if bcs is None else bcs)
                self._subdomains = find_subdomains(team, fine, subdomains)
            self._basis = basis = build_basis(
                a, mass, self._subdomains, self._dirichlet, options, compiler, clock
            )
            self._original = Original(basis, a, compiler)
            slowest = team.max(np.array(list(clock.timings.values())))
            self._timings = dict(zip(clock.timings, slowest.tolist(), strict=True))
            compat.initialize_like(self, fine)

    def __eq__(self, other: object) -> bool:
        # UFL merges equal arguments, and would move a form from one multiscale space to another.
        return self is other

    def __ne__(self, other: object) -> bool:
        return self is not other

    def __hash__(self) -> int:
        return id(self)

    def __repr__(self) -> str:
        dofs = self._fine.dofmap.index_map.size_global * self._fine.dofmap.index_map_bs
        options = self._basis.options
        return (
            f"ACMSSpace: ACMS-{self.method}, alpha_stab={options.alpha_stab:g}, "
            f"layers={options.layers}, {options.bubbles} bubbles\n"
            f"  {self.num_subdomains} subdomains, {self.num_edges} edges\n"
            f"  {self.num_vertex_functions} vertex functions + {self.num_edge_modes} edge modes + "
            f"{self.num_bubble_modes} bubble modes\n"
            f"  dim {self.dim}: {self.dim / dofs:.2%} of {dofs} fine dofs"
        ).replace("none bubbles", "no bubbles")

    __str__ = __repr__

    @property
    def fine_space(self) -> fem.FunctionSpace:
        """The space of the form that built this one."""
        return self._fine

    @property
    def method(self) -> str:
        """`"NLOD"`, `"LOD"`, `"NLSD"` or `"LSD"`: N if not localized, and SD with edge modes."""
        return self._basis.options.method

    @property
    def dim(self) -> int:
        """The number of basis functions. Exact bubbles are not among them."""
        return self._basis.dim

    @property
    def num_vertex_functions(self) -> int:
        """The number of vertex functions: one for each free component at each vertex."""
        return self._basis.num_traces - self.num_edge_modes

    @property
    def num_edge_modes(self) -> int:
        """The number of modes kept, over all edges."""
        return int(self._basis.modes.kept.sum())

    @property
    def num_bubble_modes(self) -> int:
        """The number of spectral bubbles."""
        return self._basis.dim - self._basis.num_traces

    @property
    def num_subdomains(self) -> int:
        """The number of subdomains."""
        return len(self._subdomains.owner)

    @property
    def num_edges(self) -> int:
        """The number of edges. They count from 0, in the order of their subdomains' sorted tags."""
        return self._basis.skeleton.parts.num_edges

    @property
    def timings(self) -> dict[str, float]:
        """The seconds that each stage of the build took, on the slowest rank."""
        return dict(self._timings)

    @property
    def subdomain_tags(self) -> MeshTags:
        """The subdomain of every local cell, ghosts too."""
        return self._subdomains.tags

    @property
    def edge_tags(self) -> MeshTags:
        """Tags on the facets between subdomains, valued by edge number. Collective."""
        return self._edge_tags

    @cached_property
    def _edge_tags(self) -> MeshTags:
        with self._team.guard():
            return interfaces.edge_tags(self._basis.skeleton, self._subdomains)

    def num_modes(self, edge: int) -> int:
        """Return the number of modes kept on an edge."""
        return int(self._basis.modes.kept[checks.integer("edge", edge, 0, self.num_edges)])

    def edge_eigenvalues(self, edge: int) -> NDArray[np.float64]:
        """Return all eigenvalues of an edge, largest first, on every rank. Some may be `inf`."""
        with self._team.guard():
            edge = checks.integer("edge", edge, 0, self.num_edges)
            checks.same_on_all_ranks(self._team, edge=edge)
            is_owner = self._basis.skeleton.parts.owner[edge] == self._team.rank
            own = self._basis.modes.eigenvalues(edge) if is_owner else np.empty(0)
            return self._team.concatenate(own)

    def vertex_function(self, point: ArrayLike, component: int = 0) -> fem.Function:
        """Return the basis function of the vertex nearest to a point, for one component."""
        with self._team.guard():
            return unit_function(self._basis, nearest_vertex_number(self._basis, point, component))

    def edge_function(self, edge: int, mode: int) -> fem.Function:
        """Return the basis function of an edge's kept mode. Mode 0 has the largest eigenvalue."""
        with self._team.guard():
            return unit_function(self._basis, mode_number(self._basis, edge, mode))

    def prolongation(self) -> PETSc.Mat:
        """Build the basis as a matrix P, fine dofs by `dim`. It takes about 1 kB per fine dof."""
        with self._team.guard():
            return reduction.prolongation(self._basis)

    def reduce(self, form: ufl.Form) -> PETSc.Mat | PETSc.Vec:
        """Return P' A P for a bilinear form, symmetric or not, or P' b for a linear one.

        The form may be on this space or on the fine one. P is zero at the Dirichlet dofs, and is
        not built, unless the form has interior-facet integrals. The result is the caller's own.
        """
        with self._team.guard():
            return reduction.reduce(self._original, form)

    def expand(self, x: PETSc.Vec) -> fem.Function:
        """Return P x on the fine space, for a vector of length `dim`. Add `lift()` for the data."""
        with self._team.guard():
            return reduction.expand(self._basis, x)

    def lift(self) -> fem.Function:
        """Return the function that carries the current Dirichlet values."""
        with self._team.guard():
            trace = self._basis.lift.trace(self._dirichlet)
            return self._basis.skeleton.broken.function(self._basis.substructures.extend(trace))
