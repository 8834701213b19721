"""The demos, each copied alone into an empty folder and run there."""

import re
import shutil
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.image import imread
from PIL import Image

import dolfinx_acms as acms
from launch import ROOT, run, shared_data, spe10_model

pytestmark = pytest.mark.scripts


def launch(name, folder, *arguments, ranks=2):
    copy = shutil.copy(ROOT / "demos" / f"{name}.py", folder)
    return run([copy, "--output", folder, *arguments], ranks, cwd=folder)


def output_of(name, folder, *arguments, ranks=2):
    """Run a demo, check that it draws its picture without a warning, and return what it prints."""
    result = launch(name, folder, *arguments, ranks=ranks)
    assert result.returncode == 0, result.stderr
    assert "UserWarning" not in result.stderr
    assert imread(folder / f"{name}.png")[..., :3].std() > 0.1
    return result.stdout


def value(text, name):
    """Return the number on the one line that starts with this name."""
    (number,) = re.findall(rf"^{re.escape(name)}  +(\S+)$", text, re.MULTILINE)
    return float(number)


def columns(text):
    """Return the columns of the printed table, with NaN for None."""
    rows = re.findall(r"^(?: +(?:None|-?\d[-+.e\d]*)){4,}$", text, re.MULTILINE)
    return np.array([row.replace("None", "nan").split() for row in rows], float).T


def paraview_arrays(path):
    """Return the names of the arrays behind a .pvd file, all of whose pieces must be valid XML."""
    (dataset,) = ElementTree.parse(path).iter("DataSet")
    index = path.parent / dataset.get("file")
    pieces = [
        index.parent / piece.get("Source") for piece in ElementTree.parse(index).iter("Piece")
    ]
    names = [{a.get("Name") for a in ElementTree.parse(p).iter("DataArray")} for p in pieces]
    return set.intersection(*names)


def test_darcy_reaches_its_tolerance_and_writes_for_paraview(tmp_path):
    text = output_of("darcy", tmp_path, "--rtol", "1e-6")
    assert value(text, "True error") < 2e-6
    assert 0 < value(text, "Iterations") <= 12
    assert value(text, "Flow rate") == pytest.approx(value(text, "Flow rate, fine"), rel=1e-7)
    assert {"pressure", "permeability", "indicators"} <= paraview_arrays(tmp_path / "darcy.pvd")


def test_darcy_gives_the_reference_values_from_spe_perm_dat(tmp_path):
    data = spe10_model()
    path = tmp_path / "spe_perm.dat"
    block = ("%.10g\t" * 5 + "%.10g\n") * (85 * 220 * 10) + "\n"
    kx, kz = (block % tuple(data[name].ravel().tolist()) for name in ("kx", "kz"))
    path.write_text(kx + kx + kz)
    flags = ["--permeability", path, "--layer", 68, "--boxes", 6, 22]
    text = output_of("darcy", tmp_path, *flags, ranks=1)
    assert {"53361", "132", "147", "273"} <= set(re.findall(r"\d+", text.replace(",", "")))
    assert value(text, "Flow rate, fine") == pytest.approx(0.91222731, rel=1e-7)
    assert value(text, "True error") == pytest.approx(0.018519, rel=1e-4)
    assert value(text, "Estimated error") == pytest.approx(0.984 * 0.018519, rel=1e-3)


def test_darcy_solves_a_labelled_stack_in_3d_without_its_closed_pore(tmp_path):
    labels = np.zeros((3, 16, 5), np.uint8)
    labels[:, :8, :2] = 1
    labels[:, 8:, :2] = 2
    labels[1, 5:7, 4] = 1
    labels[:, :, 2] = 1
    np.save(mask := tmp_path / "active.npy", np.indices(labels.shape)[2] != 2)
    first, *others = map(Image.fromarray, labels)
    first.save(path := tmp_path / "scan.tif", save_all=True, append_images=others)
    flags = ["--permeability", path, "--labels", "0=0", "1=1", "2=3", "--spacing", 2, 1, 0.5]
    text = output_of("darcy", tmp_path, *flags, "--active", mask, "--rtol", "1e-8")
    assert value(text, "Pieces that touch neither end") == 1
    assert value(text, "Cells in those pieces") == 2
    # Two rocks in series have their harmonic mean, and they fill 2/5 of the cross-section.
    assert value(text, "Effective permeability") == pytest.approx(1.5 * 2 / 5)
    assert value(text, "Flow rate") == pytest.approx(1.5 * (4 * 1.5) / 16)


def test_darcy_follows_uneven_layers_and_the_permeability_along_its_flow(tmp_path):
    deck = "DIMENS\n1 16 2 /\nDZV\n1 3 /\nPERMX\n32*7 /\nPERMY\n16*2 16*10 /"
    (path := tmp_path / "deck").write_text(deck)
    text = output_of("darcy", tmp_path, "--permeability", path, "--rtol", "1e-8", ranks=1)
    assert value(text, "Effective permeability") == pytest.approx((2 + 3 * 10) / 4)


def test_darcy_solves_the_freyberg_grid_with_no_flag_but_the_file(tmp_path):
    text = output_of("darcy", tmp_path, "--permeability", shared_data("grids/freyberg_k11.asc"))
    assert value(text, "Inactive cells") == 800 - 577
    assert value(text, "Flow rate") == pytest.approx(value(text, "Flow rate, fine"), rel=0.005)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.array([[1, -2], [3, 4]]), "entry [0, 1] is negative"),
        (np.array([[1, 0], [0, 4]]), "no path of active cells joins the two ends in y"),
        (Image.fromarray(np.uint8([[0, 7], [7, 7]])), "--labels 0=K 7=K"),
    ],
)
def test_darcy_refuses_a_grid_that_is_no_permeability(tmp_path, values, message):
    with (path := tmp_path / "rock").open("wb") as file:
        values.save(file, "PNG") if isinstance(values, Image.Image) else np.save(file, values)
    result = launch("darcy", tmp_path, "--permeability", path, ranks=1)
    assert result.returncode == 1
    assert message in result.stderr.splitlines()[-1]
    assert "Traceback" not in result.stderr


@pytest.mark.parametrize("ranks", [1, 2])
def test_darcy_refuses_a_bad_table_in_one_line(tmp_path, ranks):
    (path := tmp_path / "rock.csv").write_text("1,2\n3,x\n")
    result = launch("darcy", tmp_path, "--permeability", path, ranks=ranks)
    assert result.returncode == 1
    assert result.stderr.count(f"darcy.py: {path}: line 2, column 2: 'x' is not a number\n") == 1
    assert "Traceback" not in result.stderr


def test_the_porous_scan_is_most_tortuous_across_its_flat_grains(tmp_path):
    text = output_of("porous_scan", tmp_path, ranks=1)
    x, y, z = (float(line.split()[2]) for line in text.splitlines() if re.match(r" +[xyz] ", line))
    assert 1 < min(x, y) <= max(x, y) < z
    assert acms.read_grid(tmp_path / "scan.tif").spacing == (2, 2, 2)


def test_reduced_time_steps_follow_the_fine_ones(tmp_path):
    _, heat, heat_fine, error = columns(output_of("transient", tmp_path))
    assert (np.diff(heat_fine) > 0.01).all()
    assert heat == pytest.approx(heat_fine, rel=0.01)
    assert error.max() < 0.01


def test_ten_vibration_modes_are_within_half_a_percent_from_above(tmp_path):
    text = output_of("vibration", tmp_path)
    _, reduced, fine, _ = columns(text)
    assert len(fine) == 10
    assert (fine <= reduced).all()
    assert (reduced < 1.005 * fine).all()
    assert value(text, "Share of the fine dofs, %") < 5


@pytest.mark.parametrize(
    ("name", "written"),
    [("cold_plate", "temperature"), ("composite", "displacement"), ("flow_3d", "pressure")],
)
def test_a_demo_estimates_its_error_and_iterates_to_the_fine_solution(tmp_path, name, written):
    if name == "cold_plate" and run(["-c", "import gmsh"]).returncode:
        pytest.skip("Gmsh, or a system library that it needs, is not installed.")
    _, iterations, estimate, error, answer, fine = columns(output_of(name, tmp_path))
    assert error[0] < 0.1
    assert 0.8 < estimate[0] / error[0] < 1.25
    assert iterations[1] <= 16
    assert error[1] < 2e-6
    assert answer[1] == pytest.approx(fine[1], rel=1e-5)
    assert written in paraview_arrays(tmp_path / f"{name}.pvd")


def test_the_shear_modulus_of_fibres_lies_between_its_bounds(tmp_path):
    if run(["-c", "import gmsh"]).returncode:
        pytest.skip("Gmsh, or a system library that it needs, is not installed.")
    fraction, reuss, computed, voigt = columns(output_of("fibres", tmp_path))
    assert (reuss < computed).all()
    assert (computed < voigt).all()
    # Hashin's lower bound is exact for few fibres.
    mu, bulk, glass = 3.5 / 2.7, 3.5 / (2.7 * 0.3), 72 / 2.44
    resistance = 1 / (glass - mu) + (1 - fraction) * (bulk + 2 * mu) / (2 * mu * (bulk + mu))
    assert computed[0] == pytest.approx((mu + fraction / resistance)[0], rel=2e-3)
    assert "displacement" in paraview_arrays(tmp_path / "fibres.pvd")
