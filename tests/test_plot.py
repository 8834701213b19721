"""Pictures show the right values at the right places, on rank 0, from any number of ranks."""

import doctest
import importlib
import math
import sys

from mpi4py import MPI

import basix.ufl
import dolfinx
import matplotlib
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, create_unit_cube, create_unit_square, meshtags
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy.spatial import KDTree

import dolfinx_acms as acms
import meshes_in_space
from dolfinx_acms import plot
from launch import run
from meshes import WORLD, curved
from problems import rough
from setting import Setting, edge_near, h_channel, squares

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def setting():
    return Setting(*squares(32, 4), A=h_channel(32, 1e4), f=np.ones((1, 1)))


@pytest.fixture(scope="module")
def W(setting):
    return setting.space(layers=0, alpha_stab=1.2)


def is_drawn_here(ax):
    assert (ax is None) == (WORLD.rank > 0)
    return ax is not None


def samples_of(ax):
    """Return x, y and the value at the corners of the drawn triangles, and their whole area."""
    picture = ax.collections[0]
    corners = np.array([path.vertices[:3] for path in picture.get_paths()])
    area = abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2
    return *corners.reshape(-1, 2).T, np.asarray(picture.get_array()), area


def function_of(mesh, element, formula):
    u = fem.Function(fem.functionspace(mesh, element))
    u.interpolate(lambda x: formula(x[0], x[1]))
    return u


@pytest.mark.ranks(2, 3)
def test_a_field_covers_the_domain_once_with_its_own_values():
    for cell in (CellType.triangle, CellType.quadrilateral):
        mesh = create_unit_square(WORLD, 2, 1, cell)  # some ranks get no cell
        for family, p in [("Lagrange", 1), ("Lagrange", 3), ("DG", 2)]:
            u = function_of(mesh, (family, p), lambda x, y, p=p: (x - 2 * y) ** p)
            if is_drawn_here(ax := plot.field(u)):
                x, y, values, area = samples_of(ax)
                assert values == pytest.approx((x - 2 * y) ** p, abs=1e-12)
                assert (area, len(values)) == (pytest.approx(1), 3 * 4 * p**2)


@pytest.mark.ranks(2)
def test_a_flat_mesh_with_three_coordinates_is_drawn_and_a_bent_one_is_not():
    mesh = meshes_in_space.flat(4)
    u = function_of(mesh, ("Lagrange", 1), lambda x, y: x - 2 * y)
    if is_drawn_here(ax := plot.field(u)):
        x, y, values, area = samples_of(ax)
        assert values == pytest.approx(x - 2 * y)
        assert area == pytest.approx(1)
    mesh.geometry.x[:, 2] = mesh.geometry.x[:, 0] ** 2
    with pytest.raises(ValueError, match="constant z"):
        plot.field(u)


def test_a_place_in_map_coordinates_is_named_in_full():
    mesh = create_unit_square(WORLD, 1, 1)
    mesh.geometry.x[:, :2] += [512340.25, 5123451.5]
    u = function_of(mesh, ("Lagrange", 1), lambda x, y: x)
    u.x.array[:] = np.nan
    with pytest.raises(ValueError, match=r"\(51234[01]\.25, 512345[12]\.5\)"):
        plot.field(u)


@pytest.mark.parametrize("element", [("Lagrange", 1, (2,)), ("RT", 1)], ids=["Lagrange", "RT"])
def test_a_vector_field_shows_its_magnitude(element):
    u = function_of(create_unit_square(WORLD, 3, 3), element, lambda x, y: np.stack([x, y - 2]))
    x, y, values, _ = samples_of(plot.field(u))
    assert values == pytest.approx(np.hypot(x, y - 2))


def test_a_coefficient_keeps_its_jumps_and_its_range_on_a_log_scale():
    k = acms.cell_field(create_unit_square(WORLD, 4, 4), [[1e-18, 1e-8]])
    ax = plot.field(k, log=True)
    x, _, values, _ = samples_of(ax)
    on_the_left = np.repeat(x.reshape(-1, 3).mean(axis=1) < 0.5, 3)
    assert values == pytest.approx(np.where(on_the_left, 1e-18, 1e-8), rel=1e-12, abs=0)
    assert ax.collections[0].norm([1e-18, 1e-13, 1e-8]).tolist() == pytest.approx([0, 0.5, 1])


@pytest.mark.ranks(2)
def test_the_skeleton_is_drawn_once_over_a_field(setting, W):
    if is_drawn_here(ax := plot.field(setting.u_h, W)):
        ends = np.array(ax.collections[1].get_segments())
        assert np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1).sum() == pytest.approx(6)
        assert np.isclose(4 * ends, np.round(4 * ends)).all(axis=1).any(axis=1).all()


def test_curved_cells_and_their_skeleton_pass_through_the_nodes_of_the_mesh():
    problem = rough(curved())
    ax = plot.field(problem.k, problem.space(layers=0))
    nodes = KDTree(problem.mesh.geometry.x[:, :2])
    distances, nearest = nodes.query(np.column_stack(samples_of(ax)[:2]))
    assert (distances.max(), len(set(nearest))) == (pytest.approx(0), nodes.n)
    start, middle, end = np.transpose(ax.collections[1].get_segments(), (1, 0, 2))
    assert (((middle - start) * (end - middle)).sum(axis=1) > 0).all()


@pytest.mark.ranks(2)
def test_a_basis_function_shows_six_decades_on_its_support_alone(setting):
    W = setting.space(layers=0, vertex_functions="linear")
    if is_drawn_here(ax := plot.basis_function(W.vertex_function((0.25, 0.25)), W)):
        x, y, values, area = samples_of(ax)
        assert (x.max(), y.max(), values.max()) == pytest.approx((0.5, 0.5, 1))
        assert 0.24 < area <= 0.25
        assert values.min() == ax.collections[0].norm.vmin >= 1e-6 * values.max()
        assert [*ax.get_xlim(), *ax.get_ylim()] == pytest.approx([0, 1, 0, 1])


@pytest.mark.ranks(2)
def test_each_edge_is_coloured_by_its_number_of_modes(W):
    points = [(i / 4, (j + 0.55) / 4) for i in (1, 2, 3) for j in range(4)]
    expected = [W.num_modes(edge_near(W, *point)) for point in points]
    assert len(set(expected)) > 1
    if is_drawn_here(ax := plot.modes_per_edge(W)):
        middles = np.mean(ax.collections[0].get_segments(), axis=1)
        nearest = [np.linalg.norm(middles - point, axis=1).argmin() for point in points]
        assert ax.collections[0].get_array()[nearest].tolist() == expected


@pytest.mark.ranks(2)
def test_eigenvalues_are_drawn_with_the_threshold(W):
    for edges, expected in [([5, 2], [5, 2]), (None, range(W.num_edges))]:
        spectra = [W.edge_eigenvalues(edge).tolist() for edge in expected]
        if is_drawn_here(ax := plot.eigenvalues(W, edges)):
            assert [list(line.get_ydata()) for line in ax.lines] == [*spectra, [1.2, 1.2]]


def test_an_infinite_eigenvalue_is_marked_at_the_top():
    mesh, boxes = squares(12, 3)
    island = meshtags(mesh, 2, boxes.indices, np.int32(boxes.values == 4))
    setting = Setting(mesh, island, A=np.ones((1, 1)), f=np.ones((1, 1)))
    W = acms.ACMSSpace(setting.a, island)  # no Dirichlet dofs, so a constant costs no energy
    assert np.isinf(W.edge_eigenvalues(0)[0])
    marks = plot.eigenvalues(W).lines[1]
    assert (marks.get_marker(), list(marks.get_xdata())) == ("^", [0])


@pytest.mark.parametrize("shape", [(1, 1), (4, 4), (32, 32)], ids=str)
def test_spaces_without_modes_or_edges_render_into_given_axes(setting, shape):
    tags = acms.box_subdomains(setting.mesh, shape)
    W = acms.ACMSSpace(setting.a, tags, bcs=setting.bcs, alpha_stab=math.inf, layers=0)
    figure = Figure()
    first, second, third = figure.subplots(1, 3)
    assert plot.field(setting.u_h, W, ax=first) is first
    assert plot.modes_per_edge(W, ax=second) is second
    assert plot.eigenvalues(W, ax=third) is third
    figure.draw_without_rendering()
    assert not pyplot.get_fignums()


@pytest.mark.ranks(2)
def test_bad_input_is_refused_on_all_ranks(setting, W):
    mesh = setting.mesh
    u = setting.u_h
    zero = fem.Function(u.function_space)
    spoilt = u.copy()
    spoilt.x.array[:] = np.nan if WORLD.rank == WORLD.size - 1 else 0
    solid = fem.Function(fem.functionspace(create_unit_cube(WORLD, 2, 2, 2), ("Lagrange", 1)))
    p1 = u.function_space.ufl_element()
    others = ("DG", 0, (2, 2)), basix.ufl.mixed_element([p1, p1])
    for element in (*others, basix.ufl.quadrature_element("triangle", degree=2)):
        with pytest.raises(ValueError, match="scalar or a vector"):
            plot.field(fem.Function(fem.functionspace(mesh, element)))
    for error, message, call in [
        (TypeError, "u must be", lambda: plot.field(u.x.array)),
        (TypeError, "W must be", lambda: plot.field(u, u.function_space)),
        (TypeError, "W must be", lambda: plot.modes_per_edge(None)),
        (TypeError, "ax must be", lambda: plot.field(u, ax="left")),
        (TypeError, "edges must be", lambda: plot.eigenvalues(W, 3)),
        (ValueError, "edges", lambda: plot.eigenvalues(W, [W.num_edges])),
        (ValueError, "2D", lambda: plot.field(solid)),
        (ValueError, "NaN or inf near", lambda: plot.field(spoilt)),
        (ValueError, "zero everywhere", lambda: plot.basis_function(zero)),
    ]:
        with pytest.raises(error, match=message):
            call()
    assert not pyplot.get_fignums()


@pytest.mark.parametrize(
    "function",
    [
        *(getattr(plot, name) for name in plot.__all__),
        acms.box_subdomains,
        acms.cell_field,
        acms.graph_subdomains,
        acms.refine_with_subdomains,
    ],
)
def test_the_example_in_a_docstring_runs(function, setting, W, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = vars(ufl) | {"MPI": MPI, "dolfinx": dolfinx, "acms": acms, "plot": plot}
    names |= {"mesh": setting.mesh, "V": setting.u_h.function_space, "W": W}
    names |= {"k": setting.A, "a": setting.a, "bcs": setting.bcs}
    example = doctest.DocTestParser().get_doctest(function.__doc__, names, "example", None, 0)
    failed, tried = doctest.DocTestRunner(verbose=False).run(example)
    assert failed == 0 < tried


def test_without_matplotlib_the_import_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.delitem(sys.modules, "dolfinx_acms.plot")
    with pytest.raises(ImportError, match="pip install matplotlib"):
        importlib.import_module("dolfinx_acms.plot")


def test_the_package_itself_does_not_load_matplotlib():
    done = run(["-c", "import sys, dolfinx_acms; print('matplotlib' in sys.modules)"])
    assert done.stdout.strip() == "False", done.stderr
