"""Effective tensors against closed forms, published values and a dense reference."""

import doctest

import numpy as np
import pytest
import ufl
from dolfinx import mesh as dmesh
from dolfinx.mesh import CellType
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

import dolfinx_acms as acms
import homogenization as benchmark
import meshes
from checks import refused
from launch import ROOT
from meshes import IS_LAST_RANK, WORLD
from problems import per_cell, spe10_permeability
from unit_cells import OBLIQUE, box, dense_tensor, finite_volumes, hooke, pixels, with_balls

in_parallel = pytest.mark.ranks(2, 3)
P1, P2, P3 = (("Lagrange", degree) for degree in (1, 2, 3))
BOUNDARIES = ("periodic", "linear", "sealed")


def conductivity(k, element=P1, **options):
    return acms.homogenize(
        lambda g: k * g, k.function_space.mesh, element=element, **options
    ).tensor


def of_image(values, n, cell="quadrilateral", **options):
    return conductivity(acms.cell_field(box(cell, n), values), **options)


def stiffness(mu, lmbda, degree=1, **options):
    mesh = mu.function_space.mesh
    element = ("Lagrange", degree, (mesh.geometry.dim,))
    return acms.homogenize(hooke(mu, lmbda), mesh, element=element, **options)


def close(expected, rtol=1e-6):
    """Each entry within rtol times the largest."""
    return pytest.approx(np.array(expected), rel=0, abs=rtol * np.abs(expected).max())


def assert_falls_to(limit, values, factor, rtol):
    errors = np.array(values) / limit - 1
    assert (factor * errors[1:] > 0).all()
    assert (factor * errors[1:] < errors[:-1]).all()
    assert errors[-1] < rtol


@in_parallel
@pytest.mark.parametrize("boundary", ["periodic", "sealed"])
@pytest.mark.parametrize("k", [10, 1e9])
def test_layers_give_the_harmonic_mean_across_and_the_arithmetic_along(boundary, k):
    tensor = of_image([[1, k]], 36, boundary=boundary)
    assert np.diag(tensor) == pytest.approx([2 * k / (1 + k), (1 + k) / 2], rel=1e-6)
    assert tensor == close(np.diag(np.diag(tensor)))


@in_parallel
@pytest.mark.parametrize("k", [1e-9, 1e9])
def test_a_square_inclusion_converges_to_obnosovs_value(k):
    values = [of_image(np.pad(np.full((2, 2), k), 1, constant_values=1), n) for n in (12, 24, 48)]
    assert_falls_to(np.sqrt((1 + 3 * k) / (3 + k)), [C[0, 0] for C in values], 2.3, 2e-3)
    assert values[-1] == close(values[-1][0, 0] * np.eye(2), 2e-6)


def test_elements_and_finite_volumes_enclose_a_stiff_square_as_the_manual_says():
    page = (ROOT / "docs" / "effective.md").read_text(encoding="utf-8")
    square = np.pad(np.full((2, 2), 1e6), 1, constant_values=1)
    for n in (8, 16, 64, 256):
        above = of_image(square, n)[0, 0]
        below = finite_volumes(np.kron(square, np.ones((n // 4, n // 4))))
        assert below < 1.73205 < above
        assert f"| {n} | {above:.4f} | {below:.4f} |" in page
    assert above == pytest.approx(1.73235, abs=6e-6)


def test_a_checkerboard_converges_to_the_geometric_mean():
    values = [of_image([[1, 4], [4, 1]], n)[0, 0] for n in (8, 16, 32)]
    assert_falls_to(2, values, 2, 1e-2)


def test_a_disc_converges_to_rayleighs_value():
    values = []
    for size in (0.14, 0.05):
        mesh, inside = with_balls(np.eye(2), [(0.5, 0.5)], np.sqrt(0.5 / np.pi), size, degree=2)
        values.append(conductivity(per_cell(mesh, np.where(inside, 10, 1)), P2)[0, 0])
    assert abs(values[1] - 2.41546) < min(2e-5, abs(values[0] - 2.41546) / 5)


@in_parallel
def test_hexagonal_fibres_are_isotropic_with_bleyers_moduli():
    periods = np.array([(1, 0), (0.5, 0.75**0.5)])
    mesh, inside = with_balls(periods, [(0, 0), *periods, periods.sum(axis=0)], 0.2, 0.07, degree=2)
    E, nu = np.where(inside, 210e3, 50e3), np.where(inside, 0.3, 0.2)
    mu = E / (2 * (1 + nu))
    lame = per_cell(mesh, mu), per_cell(mesh, 2 * mu * nu / (1 - 2 * nu))
    C = stiffness(*lame, degree=2, periods=periods).voigt
    lmbda, mu = C[0, 1], C[2, 2]
    assert close([[lmbda + 2 * mu, lmbda, 0], [lmbda, lmbda + 2 * mu, 0], [0, 0, mu]], 1e-4) == C
    assert mu * (3 * lmbda + 2 * mu) / (lmbda + mu) == pytest.approx(58235, rel=1e-3)
    assert lmbda / (2 * (lmbda + mu)) == pytest.approx(0.210, abs=5e-4)


@in_parallel
@pytest.mark.parametrize("contrast", [10, 1e9])
@pytest.mark.parametrize(("cell", "n"), [("quadrilateral", 36), ("tetrahedron", 4)])
def test_elastic_layers_have_backuss_moduli(cell, n, contrast):
    mesh = box(cell, n)
    dim = mesh.geometry.dim
    mu, lmbda = np.array([1, contrast]), np.array([3, contrast / 2])
    result = stiffness(*(acms.cell_field(mesh, np.array(m, ndmin=dim)) for m in (mu, lmbda)))
    C = result.voigt
    assert C[0, 0] == pytest.approx(1 / np.mean(1 / (lmbda + 2 * mu)), rel=1e-6)
    shears = [1 / np.mean(1 / mu)] if dim == 2 else [mu.mean(), *[1 / np.mean(1 / mu)] * 2]
    assert np.diag(C)[dim:] == pytest.approx(shears, rel=1e-6)
    tensor = result.tensor
    assert tensor.shape == (dim,) * 4
    assert tensor[0, 1, 0, 1] == tensor[1, 0, 0, 1] == C[-1, -1]
    assert tensor[0, 0, 1, 1] == C[0, 1]


def test_phases_of_one_shear_modulus_converge_to_hills_value():
    lmbda = np.array([[1.0, 6, 6], [1, 1, 6], [6, 1, 1]])
    values = []
    for n in (6, 12, 24):
        mesh = box("quadrilateral", n)
        C = stiffness(acms.cell_field(mesh, [[2.0]]), acms.cell_field(mesh, lmbda)).voigt
        values.append((C[0, 0] + 2 * C[0, 1] + C[1, 1]) / 4 + 2.0)  # the bulk modulus, plus mu
    assert_falls_to(1 / np.mean(1 / (lmbda + 4)), values, 2.5, 1e-3)


def test_on_spe10_layer_36_elements_fall_towards_the_flow_rate_and_finite_volumes_lie_below():
    layer = spe10_permeability()[35]

    def flow_rate(cell, element):
        mesh = dmesh.create_rectangle(WORLD, [(0, 0), (1200, 2200)], (60, 220), CellType[cell])
        k = acms.cell_field(mesh, layer)
        return conductivity(k, element, boundary="sealed")[1, 1] * 1200 / 2200

    assert flow_rate("triangle", P1) == pytest.approx(0.16801, abs=6e-6)
    assert flow_rate("quadrilateral", P1) == pytest.approx(0.16101, abs=6e-6)
    assert 0.14957 < flow_rate("triangle", P2) < 0.16101
    assert finite_volumes(layer, 20, 10) == pytest.approx(0.13818, abs=6e-6)


@in_parallel
@pytest.mark.parametrize(
    ("cell", "n", "element"),
    [
        ("triangle", 3, P3),
        ("quadrilateral", 7, P1),
        ("quadrilateral", 5, (*P1, (2,))),
        ("tetrahedron", 2, (*P1, (3,))),
        ("hexahedron", 3, P1),
    ],
)
def test_a_dense_reference_agrees_on_random_cells(cell, n, element):
    dim = 2 if cell in ("triangle", "quadrilateral") else 3
    for periods in (None, OBLIQUE[dim]):
        mesh = box(cell, n, periods, origin=0.3)
        k, lmbda = (per_cell(mesh, 1e4 ** meshes.noise(mesh, seed)) for seed in (0, 1))
        is_elastic = len(element) == 3
        flux = hooke(k, lmbda) if is_elastic else lambda g, k=k: k * g
        for boundary in BOUNDARIES[: 2 if is_elastic or periods else 3]:
            options = {"element": element, "periods": periods, "boundary": boundary}
            result = acms.homogenize(flux, mesh, rtol=1e-9, **options)
            found = result.voigt if is_elastic else result.tensor
            assert found == close(dense_tensor(flux, mesh, **options), 1e-8)


def test_cells_that_are_no_parallelograms_keep_their_full_quadrature():
    mesh = box("quadrilateral", 4)
    x = mesh.geometry.x
    x[:, 0] += 0.1 * np.sin(2 * np.pi * x[:, 0]) * np.sin(2 * np.pi * x[:, 1])
    k = per_cell(mesh, 100 ** meshes.noise(mesh))
    assert conductivity(k, rtol=1e-9) == close(dense_tensor(lambda g: k * g, mesh, P1), 1e-8)


@in_parallel
@settings(
    max_examples=2,
    deadline=None,
    derandomize=True,
    database=None,
    phases=[Phase.explicit, Phase.generate],
)
@example(seed=1, contrast=1e9, share=0.15, unit=1e-18, length=1e-6)
@given(
    seed=st.integers(0, 999),
    contrast=st.sampled_from([1e9, 1e6, 10.0]),
    share=st.sampled_from([0.15, 0.5, 0.85]),
    unit=st.sampled_from([1e-18, 1.0, 1e11]),
    length=st.sampled_from([1e-6, 3.0, 1e4]),
)
def test_any_cell_obeys_the_laws_of_homogenization(seed, contrast, share, unit, length):
    rng = np.random.default_rng(seed)
    values = np.where(rng.random((12, 12)) < share, contrast, 1.0) * rng.uniform(1, 2, (12, 12))
    C, linear, sealed = (of_image(values, 24, boundary=boundary) for boundary in BOUNDARIES)
    assert np.array_equal(C, C.T)
    assert close(of_image(values, 24, rtol=1e-10)) == C
    assert close(of_image(np.roll(values, rng.integers(12, size=2), (0, 1)), 24), 2e-6) == C
    assert close(of_image(values.T, 24)[::-1, ::-1], 2e-6) == C
    scaled = acms.cell_field(
        box("quadrilateral", 24, length * np.eye(2), 7 * length), unit * values
    )
    assert close(conductivity(scaled) / unit, 2e-6) == C

    slack = 2e-6 * linear.max()
    least, most = np.linalg.eigvalsh(C)
    assert 1 / np.mean(1 / values) < least <= most < values.mean()
    assert np.linalg.eigvalsh(linear - C).min() > -slack
    assert np.diag(linear - sealed).min() > -slack


@in_parallel
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_voids_may_be_zeros_or_holes_with_closed_pores(boundary):
    mask = np.random.default_rng(3).random((12, 12)) < 0.5
    holes = pixels(mask)
    expected = dense_tensor(lambda g: per_cell(holes, 1.0) * g, holes, P1, boundary=boundary)
    assert conductivity(per_cell(holes, 1.0), boundary=boundary) == close(expected)
    assert of_image(mask, 12, boundary=boundary) == close(expected)


def test_loose_grains_and_hinges_add_no_stiffness():
    mask = np.zeros((12, 12), bool)
    mask[3:5] = True  # a bar along x
    mask[5, 6] = mask[6, 7] = True  # a stub, and a grain that hinges on its corner
    mask[[-1, 0], -2:] = mask[[-1, 0], :1] = True  # a grain across the corner of the cell
    mesh = box("quadrilateral", 48)
    k = acms.cell_field(mesh, mask)
    C = stiffness(k, k).voigt
    assert not C[1:].any()
    mask[6:] = mask[:3] = False
    k = acms.cell_field(mesh, mask)
    assert close(stiffness(k, k).voigt, 2e-6) == C


@in_parallel
@pytest.mark.parametrize("boundary", ["periodic", "sealed"])
def test_the_entry_is_zero_where_nothing_connects(boundary):
    mask = np.zeros((40, 40), bool)
    mask[5:15] = mask[:30, 20:30] = True
    options = {"boundary": boundary, "periods": np.eye(2)}
    as_holes = conductivity(per_cell(pixels(mask), 1.0), **options)
    for tensor in (as_holes, of_image(mask, 40, **options)):
        assert tensor[0, 0] == pytest.approx(as_holes[0, 0], rel=2e-6)
        assert 0.25 < tensor[0, 0] < 0.3
        assert not tensor.ravel()[1:].any()
    assert not of_image([[0.0]], 4, **options).any()


@in_parallel
def test_nothing_flows_through_a_corner_of_a_grid_across_the_period():
    bend = np.array([[1.0, 1, 1, 0], [0, 0, 1, 1], [0, 0, 0, 0], [0, 0, 0, 0]])
    _, k = acms.Grid(bend, (1.0, 1.0), (0.0, 0.0)).to_mesh(WORLD, refine=2)
    assert not conductivity(k, periods=4 * np.eye(2)).any()


@in_parallel
def test_the_fields_are_whole_and_have_the_energy_of_the_tensor():
    mesh = box("quadrilateral", 8, origin=2.0)
    k = acms.cell_field(mesh, [[1.0, 3.0]])
    for boundary in ("periodic", "sealed"):
        result = acms.homogenize(lambda g: k * g, mesh, element=P1, boundary=boundary, rtol=1e-12)
        across, along = result.fields
        x, y, _ = across.function_space.tabulate_dof_coordinates().T
        for field, exact in ((across, np.interp(x, [2, 2.5, 3], [2, 2.75, 3])), (along, y)):
            offsets = np.concatenate(WORLD.allgather(field.x.array - exact))
            assert offsets == pytest.approx(0 if boundary == "sealed" else offsets[0], abs=1e-6)
    assert not hasattr(result, "voigt")


@in_parallel
def test_the_example_prints_its_table_and_progress_is_shown_on_request(capfd):
    names = {"acms": acms, "mesh": box("quadrilateral", 4)}
    for call in (acms.homogenize, acms.periodic_space):
        example = doctest.DocTestParser().get_doctest(call.__doc__, names, "example", None, 0)
        assert doctest.DocTestRunner(verbose=False).run(example) == (0, 2)
    assert not capfd.readouterr().err
    of_image([[1.0]], 4, progress=True)
    assert ("100%" in capfd.readouterr().err) == (WORLD.rank == 0)


@in_parallel
def test_a_flux_that_is_not_linear_symmetric_and_positive_is_refused():
    mesh = box("quadrilateral", 4)
    k = per_cell(mesh, 1.0)
    spoilt = per_cell(mesh, np.nan if IS_LAST_RANK else 1.0)
    skew = ufl.as_matrix([[1, 1e-3], [0, 1]])
    for error, message, flux in [
        (ValueError, "must be linear", lambda g: ufl.dot(g, g) * g),
        (ValueError, "must be linear", lambda g: g + ufl.as_vector([1, 0])),
        (ValueError, "must be linear", lambda g: ufl.conditional(g[0] > 0, g, 2 * g)),
        (ValueError, "must be linear", lambda g: 0 * g),
        (ValueError, "not symmetric", lambda g: skew * g),
        (ValueError, "not positive", lambda g: per_cell(mesh, -1.0) * g),
        (ValueError, "NaN", lambda g: spoilt * g),
        (ValueError, "shape", lambda g: g[0]),
        (ValueError, "another mesh", lambda g: per_cell(box("quadrilateral", 4), 1.0) * g),
        (TypeError, "a function", k),
    ]:
        with refused(error, message):
            acms.homogenize(flux, mesh, element=P1)
    with refused(ValueError, "not symmetric as a stress"):
        acms.homogenize(lambda g: g, mesh, element=(*P1, (2,)))


@in_parallel
def test_bad_cells_and_arguments_are_refused():
    mesh = box("quadrilateral", 4)
    k = per_cell(mesh, 1.0)
    for message, options in [
        ("boundary must be one of", {"boundary": "fixed"}),
        ("rtol", {"rtol": 0}),
        ("for scalars", {"boundary": "sealed", "element": (*P1, (2,))}),
        ("have the shape", {"element": (*P1, (3,))}),
        ("2 vectors", {"periods": [(1, 0)]}),
        ("not periodic", {"periods": [(1, 0), (0, 1.0001)]}),
        ("needs a box", {"boundary": "sealed", "periods": [(1, 0), (0.25, 1)]}),
        ("from side to side", {"boundary": "linear", "periods": [(2, 0), (0, 1)]}),
    ]:
        with refused(ValueError, message):
            acms.homogenize(lambda g: k * g, mesh, **{"element": P1} | options)
    mesh.geometry.x[:, 1] **= 1 + mesh.geometry.x[:, 0]
    with refused(ValueError, "not periodic: the node at"):
        conductivity(k)


def test_loose_grains_alone_have_no_stiffness_though_they_may_turn_across_the_period():
    noise = gaussian_filter(np.random.default_rng(0).standard_normal((96, 96)), 1.0, mode="wrap")
    k = acms.cell_field(box("quadrilateral", 96), noise > np.quantile(noise, 0.85))
    assert not stiffness(k, k).voigt.any()


def test_a_body_with_hinges_has_the_stiffness_of_one_whose_voids_are_very_soft():
    is_solid = np.random.default_rng(0).random((24, 24)) < 0.6
    k, filled = (acms.cell_field(box("quadrilateral", 24), is_solid + void) for void in (0, 1e-9))
    assert stiffness(k, k).voigt == close(stiffness(filled, filled).voigt, 1e-5)


def test_loose_grains_with_hinges_have_no_stiffness():
    """The iteration goes on to the rounding floor, where it breaks down."""
    k = acms.cell_field(box("quadrilateral", 40), np.random.default_rng(1).random((40, 40)) < 0.3)
    assert not stiffness(k, k).voigt.any()


def test_a_law_that_conducts_along_one_axis_gives_exactly_zero_across():
    mesh = box("triangle", 8)
    k = per_cell(mesh, 1 + meshes.noise(mesh))
    K = ufl.diag(ufl.as_vector([k, 0]))
    tensor = acms.homogenize(lambda g: K * g, mesh, element=P1, boundary="sealed").tensor
    assert 1 < tensor[0, 0] < 2
    assert not tensor.ravel()[1:].any()


def test_dolfinx_mpc_confirms_the_reference_of_the_benchmark():
    own = benchmark.ours("grains", 6)
    assert own["error"] < 1e-6
    pytest.importorskip("dolfinx_mpc")
    assert benchmark.with_mpc("grains", 6, "mumps", own["reference"])["error"] < 1e-8
