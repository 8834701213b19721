"""The demos, run as a user runs them, and the fields that they use."""

import re
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.image import imread
from scipy.ndimage import label

from fields import channels
from launch import ROOT, run, shared_data


def launch(name, folder, *arguments, ranks=2):
    return run([ROOT / "demos" / f"{name}.py", "--output", folder, *arguments], ranks)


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


def test_channels_are_the_same_at_any_resolution():
    assert np.array_equal(channels((300, 600), 7.0)[1::3, 1::3], channels((100, 200), 7.0))
    assert set(np.unique(channels((100, 200), 7.0))) == {1.0, 7.0}


def test_one_network_of_channels_reaches_all_sides_and_the_rest_float():
    pieces, count = label(channels((512, 512)) > 1)
    sides = [set(side) - {0} for side in (pieces[0], pieces[-1], pieces[:, 0], pieces[:, -1])]
    assert len(set.union(*sides)) == len(set.intersection(*sides)) == 1
    assert count > 10


def test_darcy_reaches_its_tolerance_and_writes_for_paraview(tmp_path):
    text = output_of("darcy", tmp_path, "--rtol", "1e-6")
    assert value(text, "True error") < 2e-6
    assert 0 < value(text, "Iterations") <= 12
    assert value(text, "Flow rate") == pytest.approx(value(text, "Flow rate, fine"), rel=1e-7)
    assert {"pressure", "permeability", "indicators"} <= paraview_arrays(tmp_path / "darcy.pvd")


def test_darcy_gives_the_reference_values_from_spe_perm_dat(tmp_path):
    data, path = np.load(shared_data("spe10.npz")), tmp_path / "spe_perm.dat"
    block = ("%.10g\t" * 5 + "%.10g\n") * (85 * 220 * 10) + "\n"
    kx, kz = (block % tuple(data[name].ravel().tolist()) for name in ("kx", "kz"))
    path.write_text(kx + kx + kz)
    text = output_of("darcy", tmp_path, "--permeability", path, "--layer", 68, ranks=1)
    assert {"53361", "132", "147", "273"} <= set(re.findall(r"\d+", text.replace(",", "")))
    assert value(text, "Flow rate, fine") == pytest.approx(0.91222731, rel=1e-7)
    assert value(text, "True error") == pytest.approx(0.018519, rel=1e-4)
    assert value(text, "Estimated error") == pytest.approx(0.984 * 0.018519, rel=1e-3)


@pytest.mark.parametrize("ranks", [1, 2])
def test_darcy_refuses_a_bad_table_in_one_line(tmp_path, ranks):
    (path := tmp_path / "rock.csv").write_text("1,2\n3,x\n")
    result = launch("darcy", tmp_path, "--permeability", path, ranks=ranks)
    assert result.returncode == 1
    assert result.stderr.count(f"darcy.py: {path}: line 2, column 2: 'x' is not a number\n") == 1
    assert "Traceback" not in result.stderr


def test_wells_are_screened_closely_and_refined_to_the_fine_productivity(tmp_path):
    _, _, screened, refined, _, fine = columns(output_of("wells", tmp_path))
    assert len(set(fine)) == 5
    assert screened == pytest.approx(fine, rel=0.02)
    assert refined == pytest.approx(fine, rel=1e-5)


def test_reduced_time_steps_follow_the_fine_ones(tmp_path):
    _, heat, heat_fine, error = columns(output_of("transient", tmp_path))
    assert (np.diff(heat_fine) > 0.01).all()
    assert heat == pytest.approx(heat_fine, rel=0.01)
    assert error.max() < 0.01


def test_ten_vibration_modes_are_within_one_percent_from_above(tmp_path):
    text = output_of("vibration", tmp_path)
    _, reduced, fine, _ = columns(text)
    assert len(fine) == 10
    assert (fine <= reduced).all()
    assert (reduced < 1.01 * fine).all()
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
