"""Matplotlib pictures of functions and of spaces, in two dimensions.

Every call is collective. It gathers the picture on rank 0 and returns the `Axes` there, and None on
the other ranks. `ax` says where to draw, and is read on rank 0 only; the default is a new figure.
"""

from collections.abc import Iterable

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy.spatial import Delaunay

from dolfinx_acms._base import checks
from dolfinx_acms._base.types import Array, Ints, Reals
from dolfinx_acms._dolfinx import compat
from dolfinx_acms._mesh.geometry import dimensions, team_of_mesh
from dolfinx_acms._parallel.team import Team
from dolfinx_acms._space import ACMSSpace, model_of

try:
    from matplotlib import colormaps, pyplot
    from matplotlib.axes import Axes
    from matplotlib.collections import Collection, LineCollection
    from matplotlib.colors import BoundaryNorm
    from matplotlib.ticker import MaxNLocator
    from matplotlib.tri import Triangulation
except ImportError as error:
    raise ImportError(
        "dolfinx_acms.plot needs Matplotlib. Install it with `pip install matplotlib`."
    ) from error

__all__ = ["basis_function", "eigenvalues", "field", "modes_per_edge"]

# How far a log scale reaches below the largest value.
_FIELD_RANGE = 1e-16
_BASIS_RANGE = 1e-6
_MOST_NAMED_EDGES = 10  # as many as Matplotlib has line colours


def field(
    u: fem.Function, W: ACMSSpace | None = None, *, log: bool = False, ax: Axes | None = None
) -> Axes | None:
    """Draw a scalar function, or the magnitude of a vector one.

    Args:
        u: A function of any degree, continuous or not, with its ghost values up to date.
        W: A space whose skeleton is drawn over the function.
        log: Show the magnitude on a log scale. Cells where it is zero are left blank.
        ax: Where to draw.

    Returns:
        The axes on rank 0, and None elsewhere.

    Example:
        >>> ax = plot.field(k, W, log=True)
        >>> if ax is not None:
        ...     ax.figure.savefig("coefficient.png")
    """
    return _draw_function(u, W, ax, "viridis", _FIELD_RANGE if log else None)


def basis_function(
    u: fem.Function, W: ACMSSpace | None = None, *, ax: Axes | None = None
) -> Axes | None:
    """Draw the magnitude of a function over up to six decades, to show its decay and its support.

    Args:
        u: A function such as `W.vertex_function(point)`. Cells where it is zero are left blank.
        W: A space whose skeleton is drawn over the function.
        ax: Where to draw.

    Returns:
        The axes on rank 0, and None elsewhere.

    Example:
        >>> ax = plot.basis_function(W.vertex_function((0.5, 0.5)), W)
    """
    return _draw_function(u, W, ax, "magma_r", _BASIS_RANGE)


def modes_per_edge(W: ACMSSpace, *, ax: Axes | None = None) -> Axes | None:
    """Draw the skeleton, with each edge coloured by the number of its modes in the basis.

    Args:
        W: The space.
        ax: Where to draw.

    Returns:
        The axes on rank 0, and None elsewhere.

    Example:
        >>> ax = plot.modes_per_edge(W)
    """
    team = _team_of_space(W)
    with team.guard():
        _require_plane(team, "W", W.mesh)
        lines, edges = _skeleton(team, W)
        if team.rank:
            return None
        ax = _axes(ax)
        counts = model_of(W).basis.modes.kept[edges]
        most = max(1, int(counts.max(initial=0)))
        collection = LineCollection(
            list(lines),
            array=counts,
            cmap=colormaps["plasma_r"].with_extremes(under="0.8"),  # grey for no modes
            norm=BoundaryNorm(np.arange(most + 1) + 0.5, 256),
            linewidths=np.where(counts, 2.5, 1.0).tolist(),
            capstyle="round",
        )
        _frame(ax, ax.add_collection(collection))
        ticks = MaxNLocator(integer=True, min_n_ticks=1)
        ax.figure.colorbar(collection, ax=ax, ticks=ticks, extend="min", label="edge modes")
        return ax


def eigenvalues(
    W: ACMSSpace, edges: Iterable[int] | None = None, *, ax: Axes | None = None
) -> Axes | None:
    """Draw the eigenvalues of edges, largest first, and the threshold `alpha_stab`.

    Args:
        W: The space. Infinite eigenvalues are drawn as triangles at the top.
        edges: Edge numbers; all by default. Up to ten get a colour and a label each.
        ax: Where to draw.

    Returns:
        The axes on rank 0, and None elsewhere.

    Example:
        >>> ax = plot.eigenvalues(W, edges=[0, 1])
    """
    team = _team_of_space(W)
    with team.guard():
        edges = range(W.num_edges) if edges is None else edges
        checks.instance("edges", edges, Iterable, "a sequence of edge numbers or None")
        chosen = [checks.integer("Each of edges", edge, 0, W.num_edges) for edge in edges]
        team.require_same(edges=chosen)
        spectra = [W.edge_eigenvalues(edge) for edge in chosen]
        if team.rank:
            return None
        ax = _axes(ax)
        named = len(chosen) <= _MOST_NAMED_EDGES
        for edge, alpha in zip(chosen, spectra, strict=True):
            _draw_spectrum(ax, alpha, f"edge {edge}" if named else None)
        threshold = model_of(W).options.alpha_stab
        if np.isfinite(threshold):
            ax.axhline(threshold, color="black", linestyle="--", linewidth=1, label="alpha_stab")
        ax.set(yscale="log", xlabel="mode", ylabel="eigenvalue")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        if ax.get_legend_handles_labels()[0]:
            ax.legend(loc="upper right")
        return ax


def _draw_spectrum(ax: Axes, alpha: Reals, label: str | None) -> None:
    """Draw one edge's eigenvalues. Those without a label form one faint crowd."""
    colour = None if label else "C0"
    opacity = 1.0 if label else 0.3
    (line,) = ax.plot(alpha, ".-", color=colour, alpha=opacity, linewidth=1, label=label)
    infinite = np.flatnonzero(np.isinf(alpha))
    if len(infinite):
        top = np.ones(len(infinite))
        along_top = ax.get_xaxis_transform()
        ax.plot(infinite, top, "^", color=line.get_color(), transform=along_top, clip_on=False)


def _draw_function(
    u: fem.Function, W: ACMSSpace | None, ax: Axes | None, colours: str, log_range: float | None
) -> Axes | None:
    """Draw a function, on a log scale if its range is given, and the skeleton of a space."""
    checks.instance("u", u, fem.Function, "a fem.Function")
    team = team_of_mesh("u", u.function_space.mesh)
    with team.guard():
        _require_plane(team, "u", u.function_space.mesh)
        team.require_same(**{"Whether W is given": W is not None})
        if W is not None:
            checks.instance("W", W, ACMSSpace, "an ACMSSpace or None")
            _require_plane(team, "W", W.mesh)
        lines = [] if W is None else list(_skeleton(team, W)[0])
        corners, values = _triangles(team, u)
        if team.rank:
            return None
        if not np.isfinite(values).all():
            x, y = corners[~np.isfinite(values)][0]
            raise ValueError(f"u is NaN or inf near ({x:.12g}, {y:.12g}). Give it finite values.")
        extent = corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
        if log_range is not None:
            corners, values = _support(corners, np.abs(values), log_range)
        ax = _axes(ax)
        ax.update_datalim(extent)
        x, y = corners.reshape(-1, 2).T
        pieces = Triangulation(x, y, np.arange(values.size).reshape(-1, 3))
        scale = "linear" if log_range is None else "log"
        picture = ax.tripcolor(pieces, values.ravel(), shading="gouraud", cmap=colours, norm=scale)
        if lines:
            ax.add_collection(LineCollection(lines, colors="0.6", linewidths=0.6))
        _frame(ax, picture)
        ax.figure.colorbar(picture, ax=ax)
        return ax


def _support(corners: Reals, magnitudes: Reals, log_range: float) -> tuple[Reals, Reals]:
    """Drop the triangles where a function is zero, and raise its least values onto a log scale."""
    largest = magnitudes.max()
    if not largest:
        raise ValueError("u is zero everywhere, so it has no log scale. Use field(u).")
    least = max(magnitudes[magnitudes > 0].min(), log_range * largest)
    kept = magnitudes.any(axis=1)
    return corners[kept], magnitudes[kept].clip(min=least)


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        return pyplot.subplots(layout="constrained")[1]
    checks.instance("ax", ax, Axes, "Matplotlib Axes or None")
    return ax


def _frame(ax: Axes, picture: Collection) -> None:
    """Fit the axes to a picture of the domain, which stays an image in a vector file."""
    picture.set_rasterized(True)
    ax.set_aspect("equal")
    ax.margins(0)
    ax.autoscale_view()


def _team_of_space(W: ACMSSpace) -> Team:
    checks.instance("W", W, ACMSSpace, "an ACMSSpace")
    return team_of_mesh("W", W.mesh)


def _require_plane(team: Team, name: str, mesh: Mesh) -> None:
    if mesh.topology.dim != 2 or 2 not in dimensions(team, mesh):
        raise ValueError(
            f"{name} must be on a 2D mesh of constant z. "
            "Write others with dolfinx.io, for ParaView."
        )


def _on_rank_0(team: Team, array: Array) -> Array:
    """Return the ranks' arrays end to end on rank 0, and an empty one elsewhere."""
    team.agree()
    return np.concatenate(team.comm.gather(array) or [array[:0]])


def _skeleton(team: Team, W: ACMSSpace) -> tuple[Reals, Ints]:
    """Gather the facets between subdomains: points `[facet, point, axis]`, and the edge of each."""
    team.agree()
    tags = W.edge_tags
    topology = W.mesh.topology
    topology.create_connectivity(1, 2)
    topology.create_connectivity(2, 1)
    owned = tags.indices < topology.index_map(1).size_local
    nodes = compat.facet_geometry(W.mesh, tags.indices[owned])
    along = [0, *range(2, nodes.shape[1]), 1]  # a curved facet lists its two ends first
    points = W.mesh.geometry.x[nodes[:, along], :2]
    return _on_rank_0(team, points), _on_rank_0(team, tags.values[owned])


def _triangles(team: Team, u: fem.Function) -> tuple[Reals, Reals]:
    """Gather a function as linear pieces: `[triangle, corner, axis]`, and the values there.

    Each cell is cut along a lattice as fine as the degree of the function, or of the cell's shape.
    """
    mesh = u.function_space.mesh
    element = u.function_space.ufl_element()
    if element.is_mixed or element.is_quadrature or len(u.ufl_shape) > 1:
        raise ValueError(
            "u must be a scalar or a vector, and not mixed or on quadrature points. "
            "Interpolate what you want to see into a DG space."
        )
    degree = max(1, element.embedded_superdegree, mesh.ufl_domain().ufl_coordinate_element().degree)
    even = basix.LagrangeVariant.equispaced
    lattice = basix.ufl.element("DG", mesh.basix_cell(), degree, even, shape=u.ufl_shape or None)
    team.agree()
    space = fem.functionspace(mesh, lattice)
    samples = fem.Function(space)
    samples.interpolate(u)

    owned = space.dofmap.list[: mesh.topology.index_map(2).size_local]
    nodes = owned[:, Delaunay(lattice.basix_element.points).simplices].reshape(-1, 3)
    components = samples.x.array.reshape(-1, space.dofmap.bs)
    values = np.linalg.norm(components, axis=1) if u.ufl_shape else components[:, 0]
    corners = space.tabulate_dof_coordinates()[nodes, :2]
    return _on_rank_0(team, corners), _on_rank_0(team, values[nodes])
