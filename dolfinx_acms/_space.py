"""The multiscale function space."""

from collections.abc import Iterable
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags
from numpy.typing import ArrayLike, NDArray
from petsc4py import PETSc

from dolfinx_acms._base import checks
from dolfinx_acms._base.progress import Progress
from dolfinx_acms._basis.lift import warn_of_constants
from dolfinx_acms._basis.options import Options
from dolfinx_acms._decomposition import interfaces
from dolfinx_acms._dolfinx import compat, forms
from dolfinx_acms._dolfinx.dirichlet import Dirichlet
from dolfinx_acms._dolfinx.loads import LoadReader, is_collection, is_one_load
from dolfinx_acms._method.model import ExpectedLoads, Model, build_model
from dolfinx_acms._outputs import reduction
from dolfinx_acms._outputs.lookup import mode_number, nearest_vertex_number, unit_function

_ALPHA_STAB = 1.5


class ACMSSpace(fem.FunctionSpace):  # type: ignore[misc]
    """A small space, built from a form, that stays accurate at high contrast.

    Write forms on it as on any space, and solve them with `dolfinx_acms.LinearProblem`. DOLFINx's
    own assemblers and solvers see it as the fine space. Building it is the costly step.

    Args:
        a: A symmetric, positive (semi)definite form on a continuous Lagrange space, scalar or
            vector, with `dx`, `ds` and `dP` integrals.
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
        sources: The loads to expect, which get source modes: `"smooth"`, one load, a `PETSc.Mat`
            of them, or a list that mixes these; `()` for none. They are read once, at the build.
            `None` means `"smooth"` if `subdomains`, `alpha_stab` and `target` have their default
            values, and otherwise none. Pass `"smooth"` with your own `subdomains`.
        progress: Whether rank 0 shows progress bars. `None` shows them on a terminal only.
        form_compiler_options: As for `dolfinx.fem.form`.
        jit_options: As for `dolfinx.fem.form`.
        entity_maps: As for `dolfinx.fem.form`.

    Raises:
        ValueError: If an argument is out of range, the form is not supported, or the request is
            too large for the memory.

    Example:
        >>> W = ACMSSpace(a, bcs=bcs)
        >>> uh = LinearProblem(a, L, space=W).solve()
    """

    def __init__(
        self,
        a: ufl.Form,
        subdomains: MeshTags | int | None = None,
        *,
        bcs: Iterable[fem.DirichletBC] = (),
        alpha_stab: float = _ALPHA_STAB,
        layers: int | None = 1,
        target: float | None = None,
        rho: Any = 1.0,
        bubbles: Literal["exact", "spectral", "none"] = "exact",
        vertex_functions: Literal["minimal", "nodal", "linear"] = "minimal",
        sources: Any = None,
        progress: bool | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Any = None,
    ) -> None:
        team = forms.team_of_form("a", a)
        with team.guard():
            space = forms.argument_spaces("a", a, 2)[0]
            fine = space.fine_space if isinstance(space, ACMSSpace) else space
            options = Options(alpha_stab, layers, target, bubbles, vertex_functions)
            forms.check_energy(a, fine)
            if vertex_functions == "linear" and fine.mesh.topology.dim != 2:
                raise ValueError('vertex_functions="linear" is for 2D only. Use "minimal".')
            if progress is not None:
                checks.instance("progress", progress, bool, "True, False or None")
            compiler = forms.Compiler.checked(team, form_compiler_options, jit_options, entity_maps)
            team.require_same(**asdict(options))
            if sources is None:
                has_defaults = subdomains is None and alpha_stab == _ALPHA_STAB and target is None
                sources = "smooth" if has_defaults else ()
                options = replace(options, lost_smooth_sources=not has_defaults)
            expected = _read_sources(LoadReader(fine, compiler), sources, rho)
            team.require_same(sources=expected.smooth)

            dirichlet = Dirichlet(team, fine, () if bcs is None else bcs)
            clock = Progress(progress if team.rank == 0 else False)
            self._model = build_model(a, subdomains, dirichlet, options, expected, compiler, clock)
        compat.initialize_like(self, fine)

    def __eq__(self, other: object) -> bool:
        # UFL merges equal arguments, and would move a form from one multiscale space to another.
        return self is other

    def __ne__(self, other: object) -> bool:
        return self is not other

    def __hash__(self) -> int:
        return id(self)

    def __repr__(self) -> str:
        dofmap = self.fine_space.dofmap
        dofs = dofmap.index_map.size_global * dofmap.index_map_bs
        options = self._model.options
        bubbles = "no" if options.bubbles == "none" else options.bubbles
        for_sources = f" ({self.num_source_modes} for sources)" if self.num_source_modes else ""
        return (
            f"ACMSSpace: ACMS-{self.method}, alpha_stab={options.alpha_stab:g}, "
            f"layers={options.layers}, {bubbles} bubbles\n"
            f"  {self.num_subdomains} subdomains, {self.num_edges} edges\n"
            f"  {self.num_vertex_functions} vertex functions + {self.num_edge_modes} edge modes"
            f"{for_sources} + {self.num_bubble_modes} bubble modes\n"
            f"  dim {self.dim}: {self.dim / dofs:.2%} of {dofs} fine dofs"
        )

    __str__ = __repr__

    @property
    def fine_space(self) -> fem.FunctionSpace:
        """The space of the form that built this one."""
        return self._model.fine

    @property
    def method(self) -> str:
        """The paper's name for the method.

        `"LSD"`, the localized spectral decomposition, keeps edge modes. `"LOD"`, the localized
        orthogonal decomposition, keeps none. `"NLSD"` and `"NLOD"` are the same, not localized.
        """
        return self._model.options.method

    @property
    def dim(self) -> int:
        """The number of basis functions. Exact bubbles are not among them."""
        return self._model.basis.numbering.dim

    @property
    def num_vertex_functions(self) -> int:
        """The number of vertex functions: one for each free component at each vertex."""
        return self._model.basis.trace_numbering.dim - self.num_edge_modes

    @property
    def num_edge_modes(self) -> int:
        """The number of modes kept, over all edges. Source modes are among them."""
        return int(self._model.basis.modes.kept.sum())

    @property
    def num_source_modes(self) -> int:
        """How many of the edge modes are source modes."""
        return self.num_edge_modes - int(self._model.basis.eigenmodes.kept.sum())

    @property
    def num_bubble_modes(self) -> int:
        """The number of spectral bubbles."""
        return self.dim - self._model.basis.trace_numbering.dim

    @property
    def num_subdomains(self) -> int:
        """The number of subdomains."""
        return len(self._model.skeleton.subdomains.owner)

    @property
    def num_edges(self) -> int:
        """The number of edges. They count from 0, in the order of their subdomains' sorted tags."""
        return self._model.skeleton.parts.num_edges

    @property
    def timings(self) -> dict[str, float]:
        """The seconds that each stage of the build took, on the slowest rank."""
        return dict(self._model.timings)

    @property
    def subdomain_tags(self) -> MeshTags:
        """The subdomain of every local cell, ghosts too."""
        return self._model.skeleton.subdomains.tags

    @property
    def edge_tags(self) -> MeshTags:
        """Tags on the facets between subdomains, valued by edge number. Collective."""
        return self._edge_tags

    @cached_property
    def _edge_tags(self) -> MeshTags:
        with self._model.team.guard():
            return interfaces.edge_tags(self._model.skeleton)

    def update(self) -> int:
        """Fit the space, in place, to the values that its form has now. Collective.

        It finds what changed, be it a `Function`, a `Constant`, the geometry or the regions of
        integration, and redoes only what depends on that. Problems and preconditioners on the
        space follow. `dim` may change, so reduced matrices must be made again. If it fails, the
        space stays as it was.

        Returns:
            The number of subdomains that changed.

        Example:
            >>> k.x.array[barrier] = 1e-6
            >>> W.update()
            >>> uh = problem.solve()
        """
        with self._model.team.guard():
            return self._model.update()

    def num_modes(self, edge: int) -> int:
        """Return the number of modes kept on an edge: its eigenmodes, and then its source modes."""
        return int(self._model.basis.modes.kept[checks.integer("edge", edge, 0, self.num_edges)])

    def edge_eigenvalues(self, edge: int) -> NDArray[np.float64]:
        """Return all eigenvalues of an edge, largest first, on every rank. Some may be `inf`."""
        with self._model.team.guard():
            edge = checks.integer("edge", edge, 0, self.num_edges)
            self._model.team.require_same(edge=edge)
            is_owner = self._model.skeleton.parts.owner[edge] == self._model.team.rank
            own = self._model.basis.eigenmodes.eigenvalues(edge) if is_owner else np.empty(0)
            return self._model.team.concatenate(own)

    def vertex_function(self, point: ArrayLike, component: int = 0) -> fem.Function:
        """Return the basis function of the vertex nearest to a point, for one component."""
        with self._model.team.guard():
            return unit_function(
                self._model.basis, nearest_vertex_number(self._model.basis, point, component)
            )

    def edge_function(self, edge: int, mode: int) -> fem.Function:
        """Return the basis function of an edge's kept mode. Mode 0 has the largest eigenvalue."""
        with self._model.team.guard():
            return unit_function(self._model.basis, mode_number(self._model.basis, edge, mode))

    def prolongation(self) -> PETSc.Mat:
        """Build the basis as a matrix P, fine dofs by `dim`. It takes about 1 kB per fine dof."""
        with self._model.team.guard():
            return reduction.prolongation(self._model.basis)

    def reduce(self, form: ufl.Form) -> PETSc.Mat | PETSc.Vec:
        """Return P' A P for a bilinear form, symmetric or not, or P' b for a linear one.

        The form may be on this space or on the fine one. P is zero at the Dirichlet dofs, and is
        not built, unless the form has interior-facet integrals. The result is the caller's own.
        """
        model = self._model
        with model.team.guard():
            latest, compiler = model.tracker.assembled, model.tracker.form.compiler
            assert latest is not None
            return reduction.reduce(model.basis, model.recipe.assembler, latest, form, compiler)

    def expand(self, x: PETSc.Vec) -> fem.Function:
        """Return P x on the fine space, for a vector of length `dim`. Add `lift()` for the data."""
        with self._model.team.guard():
            return reduction.expand(self._model.basis, x)

    def lift(self) -> fem.Function:
        """Return the function that carries the current Dirichlet values."""
        model = self._model
        with model.team.guard():
            values = model.boundary_values().values
            if model.team.any(values.any()):
                warn_of_constants(model.options, "non-zero Dirichlet values")
            function = model.basis.operator.extend(model.basis.lift.trace(values))
            return model.skeleton.broken.function(function)


def model_of(space: ACMSSpace) -> Model:
    """Return the object behind a space, for the package's other public classes."""
    return space._model


class OwnSpace(ACMSSpace):
    """The space that a `LinearProblem` has built for itself."""

    def __init__(self, model: Model) -> None:
        self._model = model
        compat.initialize_like(self, model.fine)


def _read_sources(reader: LoadReader, sources: Any, rho: Any) -> ExpectedLoads:
    if isinstance(sources, str | PETSc.Mat) or is_one_load(sources):
        sources = [sources]
    if not is_collection(sources):
        kind = type(sources).__name__
        raise TypeError(
            f'sources must be "smooth", a load such as f * v * dx, or a list, not {kind}.'
        )
    items = list(sources)
    names = [checks.choice("sources", item, ("smooth",)) for item in items if isinstance(item, str)]
    loads = reader.many("sources", [item for item in items if not isinstance(item, str)])
    return ExpectedLoads(loads, bool(names), rho)
