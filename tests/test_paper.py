"""The paper's reproduction, run once on two ranks, against the paper and reference values.

The values that are not the paper's were computed with SciPy, apart from this package.
"""

import csv
import pickle
import shutil

import numpy as np
import pytest
from matplotlib.image import imread
from numpy.testing import assert_allclose

from launch import ROOT, run

SCRIPT = ROOT / "demos" / "paper" / "reproduce.py"
KEEP_FIGURES = ROOT / "tests" / "keep_figures.py"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("paper")


@pytest.fixture(scope="module")
def printed(folder):
    copy = shutil.copytree(SCRIPT.parent, folder / "alone") / SCRIPT.name
    arguments = [KEEP_FIGURES, copy, "--output", folder]
    done = run(arguments, ranks=2, timeout=900, cwd=folder, warnings="error::UserWarning")
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture
def table(folder, printed):
    return lambda name: columns_of(folder / f"{name}.csv")


def columns_of(path):
    with path.open(newline="") as file:
        return {name: np.float64(values) for name, *values in zip(*csv.reader(file), strict=True)}


def rounded(values, digits):
    return " ".join(format(value, digits) for value in values)


def test_table_1_has_every_digit_of_the_paper_without_the_mass_term(table):
    paper = [
        "1.7196 1.1503 1.0134 1.0013 1.0001 1.0000 1.0000",
        "2.2140 1.3272 1.0525 1.0109 1.0015 1.0002 1.0000",
        "2.8065 1.5558 1.1199 1.0354 1.0078 1.0019 1.0004",
    ]
    for column in ("no_target", "paper"):
        assert [rounded(row, ".4f") for row in table("table_1")[column].reshape(3, 7)] == paper


def test_table_1_with_the_mass_term_matches_the_reference(table):
    assert [rounded(row, ".4f") for row in table("table_1")["target_H"].reshape(3, 7)] == [
        "1.7957 1.1629 1.0233 1.0058 1.0026 1.0015 1.0011",
        "2.3010 1.3389 1.0659 1.0164 1.0053 1.0026 1.0016",
        "2.9039 1.5665 1.1366 1.0414 1.0127 1.0050 1.0027",
    ]


def test_table_2_and_its_bubbles_match_the_reference(table, printed):
    found = table("table_2")
    assert "|u_h| = 1.11026" in printed
    assert found["edge_modes"].tolist() == [84, 103, 124, 247]
    assert found["error"] == pytest.approx([0.0103208, 0.00769862, 0.00384716, 0.00145077], 1e-5)
    assert found["spectral_bubbles"].tolist() == [0, 0, 18, 195]
    missed = [0.0430668, 0.0430668, 0.0107546, 0.00631662]
    assert found["bubble_error"] == pytest.approx(missed, 1e-5)


def test_table_3_has_the_size_and_the_trend_of_the_paper(table):
    found = table("table_3")
    assert (np.diff(found["edge_modes"]) > 0).all()
    assert (np.diff(found["error"]) < 0).all()
    assert (abs(np.log2(found["error"] / found["paper_error"])) < 1).all()


def test_table_4_matches_the_reference(table, printed):
    found = {name: column.reshape(4, 5) for name, column in table("table_4").items()}
    assert "|u_h| = 1.19473" in printed
    assert found["edge_modes"][:, 0].tolist() == [0, 43, 345, 910]
    assert [rounded(row, ".4g") for row in found["nodal_error"]] == [
        "1.195 1.186 0.9826 0.3601 0.1149",
        "1.195 1.149 0.5016 0.08033 0.03636",
        "1.192 0.3553 0.01343 0.01249 0.01248",
        "1.191 0.1579 0.008807 0.01028 0.0103",
    ]
    assert [rounded(row[:4], ".4g") for row in found["minimal_error"]] == [
        "0.5555 0.07706 0.04975 0.0541",
        "0.5503 0.06857 0.0329 0.03348",
        "0.5216 0.022 0.01261 0.01249",
        "0.09349 0.01028 0.0103 0.0103",
    ]


def test_the_vertex_function_follows_the_channel_unless_edge_modes_are_kept(table):
    found = table("figures_1_2")
    assert found["NLOD"][0] == found["NLSD"][0] == pytest.approx(1)
    assert found["NLOD"].min() > 0.2
    assert (found["NLSD"][1:] < found["NLSD"][:-1] / 10).all()


def test_the_contrast_raises_neither_the_size_nor_the_relative_error_of_lsd(table):
    found = table("contrast")
    assert found["contrast"].tolist() == [10**k for k in range(9)]
    for name in ("LSD_dim", "LSD_nodal", "LSD_minimal"):
        assert (found[name] <= 1.05 * found[name][0]).all()
    assert found["LOD"].min() > 0.05 > 50 * found["LSD_minimal"][-1]


def test_at_any_contrast_nlsd_is_under_its_bound_and_lod_is_not(table):
    found = table("contrast")
    bound = 4 * np.sqrt(1.5) / 8
    assert (found["NLSD"] * found["|u_h|/||g||"] < bound).all()
    assert (found["LOD"] * found["|u_h|/||g||"])[-1] > 100 * bound


@pytest.mark.parametrize("load", ["smooth", "rough"])
def test_the_error_with_spectral_bubbles_falls_with_the_target_under_the_bound(table, load):
    found = table("error_bound")
    assert found["bound"] == pytest.approx(np.sqrt(3**2 * 1.5 + 1) / found["1/target"])
    assert (found[load] < found["bound"]).all()
    assert (np.diff(found[load]) < 0).all()


@pytest.fixture
def panels(folder, printed):
    """The panels of a figure as it was saved, without its colour bars."""

    def panels(name):
        figure = pickle.loads((folder / f"{name}.pickle").read_bytes())
        return [ax for ax in figure.axes if ax.get_label() != "<colorbar>"]

    return panels


def value_shown(picture, ax, point):
    """Read a field's value off the saved pixels, by way of its colour scale."""
    column, row = ax.transData.transform(point).astype(int)
    field = ax.collections[0]
    levels = np.linspace(0, 1, 256)
    distances = np.linalg.norm(field.cmap(levels) - picture[-1 - row, column], axis=1)
    assert distances.min() < 0.05  # colours are blended across a cell
    return field.norm.inverse(levels[distances.argmin()])


def curves(ax):
    return {line.get_label(): line.get_xydata().T for line in ax.lines}


def test_figure_1_shows_the_function_far_along_the_channel_and_figure_2_does_not(folder, panels):
    picture = imread(folder / "figures_1_2.png")
    coefficient, nlod, nlsd = panels("figures_1_2")
    far_in_a_leg = (3 / 16, 5 / 16)
    assert value_shown(picture, coefficient, far_in_a_leg) == pytest.approx(100, rel=0.05)
    assert value_shown(picture, coefficient, (7 / 16, 5 / 16)) == pytest.approx(1, rel=0.05)
    assert value_shown(picture, nlod, far_in_a_leg) > 0.1
    assert value_shown(picture, nlsd, far_in_a_leg) < 1e-3
    assert value_shown(picture, nlsd, (0.45, 0.47)) > 0.1


def test_the_figure_of_edge_modes_shows_a_mode_where_the_channel_crosses_an_edge(folder, panels):
    _, spectra, mode = panels("edge_modes")
    (_, across_a_leg), (_, in_the_open), (_, threshold) = curves(spectra).values()
    assert across_a_leg[0] > threshold[0] == 2 > in_the_open[0]
    picture = imread(folder / "edge_modes.png")
    in_the_leg = value_shown(picture, mode, (3 / 16, 0.39))
    assert in_the_leg > 0.3 * mode.collections[0].norm.vmax
    assert in_the_leg > 10 * value_shown(picture, mode, (0.3, 0.57))


def test_the_figure_of_the_contrast_shows_its_table(table, panels):
    found = table("contrast")
    relative, absolute, size = map(curves, panels("contrast"))
    for name in ("NLOD", "LOD", "NLSD", "LSD_nodal", "LSD_minimal"):
        assert_allclose(relative[name], [found["contrast"], found[name]])
        assert_allclose(absolute[name], [found["contrast"], found[name] * found["|u_h|/||g||"]])
    assert_allclose(size["LOD"], [found["contrast"], found["LOD_dim"]])
    assert_allclose(size["LSD"], [found["contrast"], found["LSD_dim"]])


def test_the_figure_of_the_error_bound_shows_its_table(table, panels):
    found = table("error_bound")
    (shown,) = map(curves, panels("error_bound"))
    for name in ("bound", "smooth", "rough"):
        assert_allclose(shown[name], [1 / found["1/target"], found[name]])


@pytest.mark.parametrize("name", ["figures_1_2", "edge_modes", "contrast", "error_bound"])
def test_each_panel_has_a_title_and_named_axes(panels, name):
    texts = [(ax.get_title(), ax.get_xlabel(), ax.get_ylabel()) for ax in panels(name)]
    assert texts
    assert all(map(all, texts))


def test_each_table_is_printed_once(printed):
    assert [printed.count(f"Table {number}:") for number in (1, 2, 3, 4)] == [1, 1, 1, 1]


def test_one_experiment_on_one_rank_gives_what_it_gave_on_two(table, tmp_path):
    done = run([SCRIPT, "table_2", "--output", tmp_path])
    assert done.returncode == 0, done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["table_2.csv"]
    for name, column in columns_of(tmp_path / "table_2.csv").items():
        assert column == pytest.approx(table("table_2")[name], rel=1e-8)


def test_an_unknown_experiment_gets_the_list_of_known_ones(tmp_path):
    done = run([SCRIPT, "table_5"], cwd=tmp_path)
    assert done.returncode == 2
    assert "table_5; choose from table_1, table_2" in done.stderr
