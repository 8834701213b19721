"""The command `dolfinx-acms`, against closed forms and a sparse solve on the array."""

import functools
import json

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
import tifffile
from matplotlib.image import imread
from numpy.testing import assert_allclose
from scipy.sparse.linalg import spsolve

import dolfinx_acms as acms
from dolfinx_acms._command import memory
from dolfinx_acms._command.main import main
from grid_files import SPE9_SEALED
from launch import run, shared_data
from test_demos import paraview_arrays

WORLD = MPI.COMM_WORLD
LAYERS = np.repeat([[1], [2]], 4, axis=1)  # [y, x]


@pytest.fixture
def command(tmp_path, monkeypatch, capfd):
    """Runs a command line in a folder with these files. Returns the status, and all ranks' text."""
    monkeypatch.chdir(tmp_path)

    def call(line, **files):
        for name, contents in files.items() if WORLD.rank == 0 else []:
            if isinstance(contents, str):
                (tmp_path / name).write_text(contents)
            else:
                tifffile.imwrite(name, np.int8(contents), photometric="minisblack")
        WORLD.barrier()
        (status,) = set(WORLD.allgather(main(line.split(" "))))
        return status, *map(WORLD.allreduce, capfd.readouterr())

    return call


@pytest.fixture
def result(command):
    def call(line, **files):
        status, out, err = command(f"{line} --json", **files)
        assert (status, err) == (0, "")
        return json.loads(out)

    return call


def sealed_by_sparse_solves(diagonal, spacing):
    """Return the diagonal of the sealed tensor of `[z, y, x, axis]`, by trilinear elements."""
    shape = diagonal.shape[:3]
    nodes = np.arange(np.prod(np.add(shape, 1))).reshape(np.add(shape, 1))
    cells = np.lib.stride_tricks.sliding_window_view(nodes, (2, 2, 2)).reshape(-1, 8)
    mass, stiffness = np.array([[2, 1], [1, 2]]) / 6, np.array([[1, -1], [-1, 1]])
    blocks = [
        functools.reduce(np.kron, [stiffness / h**2 if i == axis else mass for i in (2, 1, 0)])
        for axis, h in enumerate(spacing)
    ]
    entries = np.tensordot(diagonal.reshape(-1, 3), blocks, 1).ravel()
    A = sp.csr_array((entries, (np.repeat(cells, 8), np.tile(cells, 8).ravel())))
    found = []
    for place, h in zip(np.indices(nodes.shape)[::-1].reshape(3, -1), spacing, strict=True):
        u = h * place.astype(float)
        free = np.flatnonzero((place > 0) & (place < place.max()))
        u[free] -= spsolve(A[free][:, free], (A @ u)[free], permc_spec="MMD_AT_PLUS_A")
        found.append(u @ A @ u / len(cells))
    return found


def test_spe9_has_the_tensor_of_a_sparse_solve_with_its_permz(result):
    path = shared_data("grids/spe9_PERMVALUES.DATA")
    kx = acms.read_grid(path, (24, 25, 15), name="PERMX").values
    expected = sealed_by_sparse_solves(kx[..., None] * [1, 1, 0.01], (300, 300, 20))
    found = result(f"{path} --shape 24 25 15 --spacing 300 300 20")
    assert_allclose(found["tensor"], np.diag(expected), rtol=1e-5)
    assert_allclose(SPE9_SEALED, expected, rtol=1e-5)


@pytest.mark.ranks(2)
def test_uneven_layers_of_a_deck_give_the_means_of_their_own_permeabilities(result):
    deck = "DIMENS\n2 2 2 /\nDZ\n4*1 4*3 /\nPERMX\n4*2 4*10 /\nPERMZ\n4*1 4*6 /"
    found = result("deck --refine 2", deck=deck)
    assert_allclose(found.pop("tensor"), np.diag([8, 8, 4 / (1 + 3 / 6)]), rtol=1e-6)
    assert found == {"boundary": "sealed", "shape": [2, 2, 2], "spacing": [1, 1, 2]}


@pytest.mark.ranks(3)
@pytest.mark.parametrize("boundary", ["sealed", "periodic"])
def test_a_channel_counts_with_its_share_of_the_whole_scan(result, boundary):
    scan = np.zeros((7, 6))
    scan[1:3] = -1
    scan[4, 2:4] = -1  # a closed pore
    found = result(f"scan --labels 0=0 -1=5 9=1 --boundary {boundary}", scan=scan)
    assert_allclose(found["tensor"], [[5 * 2 / 7, 0], [0, 0]], rtol=1e-6)
    assert found["fractions"] == pytest.approx({"-1": 14 / 42, "0": 28 / 42, "9": 0})
    assert found["tortuosity"] == [pytest.approx(14 / 12), None]


@pytest.mark.parametrize("boundary", ["sealed", "periodic"])
@pytest.mark.parametrize("scan", [np.eye(4), np.pad([[1]], 1)], ids=["diagonal", "island"])
def test_corners_and_closed_pores_conduct_nothing(result, scan, boundary):
    found = result(f"scan --labels 0=0 1=1 --boundary {boundary}", scan=scan)
    assert found["tensor"] == [[0, 0], [0, 0]]
    assert found["tortuosity"] == [None, None]


@pytest.mark.ranks(2)
def test_elastic_layers_have_harmonic_means_in_plane_strain(result):
    found = result("scan --elastic 1=2,0.25 2=30,0.1 --refine 2", scan=LAYERS)
    young, poisson = np.array([[2, 30], [0.25, 0.1]])
    shear = young / (2 + 2 * poisson)
    normal = young * (1 - poisson) / (1 + poisson) / (1 - 2 * poisson)
    assert_allclose(np.diag(found["voigt"])[1:], 1 / np.mean([1 / normal, 1 / shear], 1), rtol=1e-5)
    assert found["boundary"] == "periodic"
    assert found.keys().isdisjoint({"tensor", "tortuosity"})


@pytest.mark.ranks(2)
def test_the_table_the_picture_and_the_fields_take_a_name_as_text(command, tmp_path):
    name = "$\\frac$\x1b[2J"
    line = f"{name} --labels 1=1 2=10 --output out"
    status, out, err = command(line, **{name: np.array([LAYERS] * 2)})
    assert (status, err) == (0, "")
    assert out.startswith("$\\frac$\\x1b[2J: 4 x 2 x 2 cells")
    assert (out.count(" 5.5 "), out.count(" 1.81818 ")) == (1, 1)
    assert imread(tmp_path / "out/slice.png")[..., :3].std() > 0.1
    assert {"conductivity", "u_load_x", "flux_load_z"} <= paraview_arrays(
        tmp_path / "out/fields.pvd"
    )


@pytest.mark.ranks(2)
@pytest.mark.filterwarnings("default::UserWarning")
@pytest.mark.parametrize(
    ("more", "diagonal", "message"),
    [("MULTX\n4*2 /", [3, 3], "Not applied"), ("ACTNUM\n1 1 0 0 /", [1.5, 0], "No active cell")],
)
def test_a_warning_is_one_line_beside_the_json(command, more, diagonal, message):
    status, out, err = command("deck --json", deck=f"DIMENS\n2 2 1 /\nPERMX\n4*3 /\n{more}")
    assert status == 0
    assert_allclose(json.loads(out)["tensor"], np.diag(diagonal))
    assert err.startswith(f"dolfinx-acms: warning: {message}")
    assert err.count("\n") == 1


@pytest.mark.ranks(2)
@pytest.mark.parametrize(
    ("line", "expected", "message"),
    [
        ("scan --labels 1=1", 1, "give each label a permeability: --labels 2=K"),
        ("scan --elastic 2=0", 1, "give each label its moduli: --elastic 1=E,NU"),
        ("scan --labels 1=0 2=0", 1, "every cell is a void"),
        ("scan --labels 1=1 2=1 --layer 2", 1, "choose a layer from 1 to 1"),
        ("scan --labels 1=1 2=1 --output scan", 1, "cannot write in scan"),
        ("scan --labels 1=1 2=1 --refine 1000000", 1, "GB of memory"),
        ("nothing", 1, "nothing: No such file"),
        ("cut", 1, "cut: is a damaged or unsupported TIFF file"),
        ("lost", 1, "INCLUDE names gone.inc, which is missing"),
        ("loop", 1, "cycle, loop -> loop"),
        ("poro", 1, "only PORO; to use one as such, give --name"),
        ("scan --labels 1", 2, "'1' is not L=K"),
        ("scan --labels 1=-1", 2, "'1=-1' is not L=K"),
        ("scan --labels 1=1 1=2", 2, "a label twice"),
        ("scan --elastic 1=1,0.5", 2, "NU between -1 and 0.5"),
        ("scan --elastic 1=1,0 --labels 2=1", 2, "not allowed with"),
        ("scan --elastic 1=1,0 --boundary sealed", 2, "needs --boundary periodic or linear"),
        ("scan --rtol nan", 2, "not between 0 and 1"),
        ("scan --shape 4", 2, "2 or 3 numbers"),
    ],
)
def test_a_fault_is_one_line_and_one_status_on_all_ranks(command, line, expected, message):
    decks = {"lost": "INCLUDE\ngone.inc /", "loop": "INCLUDE\nloop /", "poro": "PORO\n4*1 /"}
    status, out, err = command(line, scan=LAYERS, cut="II*\0\b\0\0\0\t", **decks)
    assert (status, out, err.count("\n")) == (expected, "", 1)
    assert err.startswith("dolfinx-acms: ")
    assert message in err


@pytest.mark.ranks(2)
def test_a_scan_that_would_not_fit_is_refused_before_it_is_meshed(command, monkeypatch):
    monkeypatch.setattr(memory, "memory_share", lambda team: 6e8 if team.rank == 0 else 1e12)
    monkeypatch.delattr(acms.Grid, "to_mesh")
    status, _, err = command("scan --labels 1=1", scan=np.ones((60, 60, 60)))
    assert status == 1
    assert "GB of memory" in err
    assert "crop or coarsen it to about" in err


def test_help_comes_before_mpi_numpy_or_a_kernel_is_loaded():
    done = run(["-X", "importtime", "-m", "dolfinx_acms", "scan.tif", "--help"])
    assert done.returncode == 0
    assert "--elastic L=E,NU" in done.stdout
    assert not any(name in done.stderr for name in ("mpi4py", "numpy", "numba"))


def test_a_program_that_imports_the_package_keeps_its_own_help():
    done = run(["-c", "import dolfinx_acms; print('mine')", "--help"])
    assert done.stdout == "mine\n"


def test_the_module_exits_with_the_status_of_the_command():
    done = run(["-m", "dolfinx_acms", "--refine", "0"], ranks=2)
    assert done.returncode == 2
    assert done.stderr.count("is not a whole number above 0") == 1
