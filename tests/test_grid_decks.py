"""Eclipse decks and MODFLOW 6 packages, as their simulators read them, and `read_permeability`."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import dolfinx_acms as acms
from dolfinx_acms._grids import text
from grid_files import reader, refusal
from launch import shared_data

SIZE = "DIMENS\n2 2 1 /\n"
ONES = SIZE + "PERMX\n4*1 /\n"
NAMES = ["PERMX", "PERMY", "PERMZ"]
BLOCK = np.arange(1.0, 25).reshape(2, 3, 4)


@pytest.fixture
def read(tmp_path):
    return reader(tmp_path)


def random_deck(seed):
    """Return a deck of random edits, and its arrays as they are edited cell by cell."""
    rng = np.random.default_rng(seed)
    cells = list(np.ndindex(2, 3, 4))
    arrays = {name: np.full((2, 3, 4), 7.0) for name in NAMES}
    deck = "RUNSPEC\nDIMENS\n4 3 2 /\nGRID\nDX\n24*1 /\nDY\n24*1 /\nDZ\n24*1 /\nTOPS\n12*0 /\n"
    deck += "".join(f"{name}\n24*7 /\n" for name in NAMES) + "PORO\n24*.2 /\n"

    def random_box():
        x, y, z = (sorted(rng.integers(1, count + 1, 2)) for count in (4, 3, 2))
        inside = [
            c for c in cells if all(a <= i + 1 <= b for i, (a, b) in zip(c, (z, y, x), strict=True))
        ]
        return " ".join(map(str, x + y + z)), inside

    box = cells
    for keyword in rng.choice(["BOX", "ENDBOX", "SKIP", *NAMES, *RULES], 14):
        deck += f"{keyword}\n"
        if keyword == "BOX":
            bounds, box = random_box()
            deck += f"{bounds} /\n"
        elif keyword == "ENDBOX":
            box = cells
        elif keyword == "SKIP":
            deck += "PERMX\n24*99 /\nENDSKIP\n"
        elif keyword in NAMES:
            for cell in box:
                arrays[keyword][cell] = rng.integers(1, 20)
                deck += f"{arrays[keyword][cell]} "
            deck += "/\n"
        else:
            inside = box
            for _ in range(3):
                bounds, inside = random_box() if rng.random() < 0.5 else ("", inside)
                source, target = rng.permutation(NAMES)[:2]
                number = rng.integers(1, 20)
                deck += f"{source} {target}" if keyword == "COPY" else f"'{target}' {number}"
                deck += f" {bounds} /\n"
                for cell in inside:
                    operand = arrays[source][cell] if keyword == "COPY" else number
                    arrays[target][cell] = RULES[keyword](arrays[target][cell], operand)
            deck += "/\n"
    return deck, arrays


RULES = {
    "COPY": lambda old, new: new,
    "EQUALS": lambda old, new: new,
    "ADD": lambda old, new: old + new,
    "MULTIPLY": lambda old, new: old * new,
    "MAXVALUE": min,
    "MINVALUE": max,
}


def test_edits_in_boxes_are_those_done_cell_by_cell(read):
    for seed in range(40):
        deck, arrays = random_deck(seed)
        for name, values in arrays.items():
            assert_array_equal(read(deck, name=name).values, values, f"seed {seed}")


def test_the_parser_of_opm_reads_those_edits_alike():
    parser = pytest.importorskip("opm.io.parser", reason="The optional package opm is missing.")
    from opm.io.ecl_state import EclipseState

    for seed in range(40):
        deck, arrays = random_deck(seed)
        state = EclipseState(parser.Parser().parse_string(deck))
        for name, values in arrays.items():
            found = state.field_props().get_double_array(name) / 9.869233e-16
            assert_allclose(found, values.ravel(), rtol=1e-6, err_msg=f"seed {seed}")


@pytest.mark.parametrize(
    "more",
    [
        "SKIP\nPERMX\n4*9 /\nINCLUDE\n'missing' /\nENDSKIP\n",
        "skip100 -- old\nPERMX\n4*9 /\nendskip\n",
        "PERMX\n4*9 /\nSKIP300\nPERMX\n4*1 /\nENDSKIP\n",
        "ENDINC\nPERMX\n4*9 /\n",
        "RPTGRID\n PERMX DX\n PORO /\n",
        "MULTZ\n4*1 /\nNTG\n4*1 /\nTOPS\n4*100 /\n",
        "SCHEDULE\nINCLUDE\n'missing' /\n",
    ],
)
def test_text_that_a_simulator_passes_over_changes_nothing(read, more):
    assert read(ONES + more, name="PERMX").values.tolist() == [[1, 1], [1, 1]]


@pytest.mark.parametrize(
    "include",
    [
        "INCLUDE\n 'my rock/a--1.inc' / a comment",
        "include 'my rock\\a--1.inc'\n/",
        "PATHS\n 'ROCK' './my rock' /\n/\nINCLUDE\n '$ROCK/a--1.inc' /",
    ],
)
def test_includes_are_relative_to_the_deck_and_end_at_endinc(read, tmp_path, include):
    (tmp_path / "my rock").mkdir()
    (tmp_path / "my rock/a--1.inc").write_text("INCLUDE\n ./b.inc /\nENDINC\nPERMX\n4*9 /")
    (tmp_path / "b.inc").write_text("PERMX\n1 2 3 4 /", "utf-16")
    deck = f"GRID\n{include}\nMULTIPLY\nPERMX 10 /\n/"
    assert read(deck, (2, 2)).values.tolist() == [[10, 20], [30, 40]]


@pytest.mark.parametrize(
    ("included", "message"),
    [
        ("INCLUDE\n'b.inc' /", "line 1 of a.inc: INCLUDE names"),
        ("INCLUDE\n'.' /", "is missing"),
        ("INCLUDE\n'./field' /", "cycle, field -> a.inc -> field"),
        ("PERMX\n1 2\n3 x4 /", "line 3 of a.inc: 'x4' is not a number"),
        ("PERMX\n1 2", "line 1 of a.inc: PERMX has no closing slash"),
        ("EQUALS\nPERMX 1 1 3 1 1 1 1 /\n/", "box 1 3 1 1 1 1 is not inside the 2 x 2 x 1 cells"),
        ("EQUALS\nPERMX 1 1 2 1 1 1 1 /\n/", "PERMX has no value in the cell 1 2 1"),
        ("EQUALS\nPERMX 1 1 1 4* /\nPERMX 2 2* 2 2 /\n/", "give all six"),
        ("MULTIPLY\nPERMX 2 /\n/", "MULTIPLY needs PERMX"),
        ("INCLUDE\n'\x1b[2J' /", r"\x1b[2J"),
    ],
)
def test_a_fault_of_an_included_file_is_one_line_with_its_place(read, tmp_path, included, message):
    (tmp_path / "a.inc").write_text(included)
    with refusal(message):
        read(SIZE + "INCLUDE\n'a.inc' /")


@pytest.mark.parametrize(
    ("more", "named"),
    [
        ("MULTZ 4*0.1 /", "MULTZ"),
        ("EQUALS\n MULTX 0 1 1 1 2 1 1 /\n/\nMULTFLT\n F1 0 /\n/", "MULTFLT, MULTX"),
        ("EDIT\nMULTIPLY\n TRANY 2 /\n/", "TRANY"),
        ("CARFIN\n 'A' 6*1 3 3 1 /\nPERMX\n9*5 /\nENDFIN", "CARFIN"),
        ("PORO\n0 3*.2 /\nTOPS\n1 2 3 4 /", "PORO of 0, TOPS that are not level"),
    ],
)
def test_a_keyword_that_would_change_the_flow_is_named(read, more, named):
    with pytest.warns(UserWarning, match=f"Not applied.*: {named}.$"):
        assert read(ONES + more, name="PERMX").values.tolist() == [[1, 1], [1, 1]]


@pytest.mark.parametrize(
    "sizes",
    [
        "DX\n2 6 2 6 /\nDY\n4*5 /\nDZ\n2*1 2*3 /",
        "DXV\n2 6 /\nDYV\n5 /\nDZV\n1 3 /",
        "DX\n2 6 /\nEQUALS\nDY 5 /\nDZ 1 4* 1 1 /\nDZ 3 4* 2 2 /\n/",
    ],
)
def test_uneven_cells_give_the_edges_and_the_mesh(read, sizes):
    grid = read("DIMENS\n2 1 2 /\nPERMX\n1 2 3 4 /\n" + sizes)
    assert grid.spacing == (4, 5, 2)
    assert [sides.tolist() for sides in grid.edges] == [[0, 2, 8], [0, 5], [0, 1, 4]]
    assert replace(grid, spacing=(4, 5, 4)).edges[2].tolist() == [0, 2, 8]
    mesh, k = grid.to_mesh(MPI.COMM_SELF, refine=2)
    assert np.unique(mesh.geometry.x[:, 2]).tolist() == [0, 0.5, 1, 2.5, 4]
    x, _, z = k.function_space.tabulate_dof_coordinates().T
    assert_array_equal(k.x.array, 1 + (x > 2) + 2 * (z > 1))


NPF = """# written by hand
BEGIN options
  K33OVERK
END options
BEGIN griddata
  icelltype
    CONSTANT 0
  k LAYERED
    INTERNAL FACTOR 0.5 IPRN 1
      2 4
      2*6
    OPEN/CLOSE 'k 2.txt' FACTOR 10
  k33
    CONSTANT 0.1
END griddata
"""


def test_modflow_6_has_factors_layers_other_files_and_ratios(read, tmp_path):
    (tmp_path / "k 2.txt").write_text("1, 2, 3, 4\n")
    k = np.array([[[1, 2], [3, 3]], [[10, 20], [30, 40]]])
    assert_array_equal(read(NPF, (2, 2, 2), name="K").values, k)
    diagonal = acms.read_permeability(tmp_path / "field", (2, 2, 2)).values
    assert_allclose(diagonal, k[..., None] * [1, 1, 0.1])
    with refusal("line 9: k has 3 values, but 2 x 2 cells need 4"):
        read(NPF.replace("2*6", "6"), (2, 2, 2), name="k")
    with refusal("has no END"):
        read(NPF.removesuffix("END griddata\n"), (2, 2, 2), name="k")


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("1 -1\n0 -999\n", [[1, 1], [0, 0]]),
        (ONES + "ACTNUM\n0 1 1 1 /", [[0, 1], [1, 1]]),
        (
            "BEGIN griddata\ntop\nCONSTANT 1\nidomain\nINTERNAL\n1 -1 0 2\nEND griddata",
            [[1, 0], [0, 1]],
        ),
    ],
    ids=["ibound", "actnum", "idomain"],
)
def test_a_cell_with_a_fixed_head_is_active_and_one_that_is_left_out_is_not(
    tmp_path, flags, expected
):
    (tmp_path / "k").write_text(ONES)
    (tmp_path / "flags").write_text(flags)
    grid = acms.read_permeability(tmp_path / "k", active=tmp_path / "flags")
    assert grid.values[..., 0].tolist() == expected


def numbers(values):
    return " ".join(map(str, np.ravel(values)))


@pytest.mark.parametrize("kind", ["eclipse", "npz", "mrst", "gslib", "points"])
def test_the_permeability_is_found_by_its_name_along_each_axis(tmp_path, kind):
    arrays = {"PORO": BLOCK / 100, "PERMZ": 3 * BLOCK, "PERMX": BLOCK}
    rows = np.column_stack([array.ravel() for array in arrays.values()])
    with (path := tmp_path / "field").open("wb") as file:
        if kind == "eclipse":
            file.write("".join(f"{k}\n{numbers(v)} /\n" for k, v in arrays.items()).encode())
        elif kind == "npz":
            np.savez(file, kz=3 * BLOCK, kx=BLOCK, phi=BLOCK)
        elif kind == "mrst":
            scipy.io.savemat(file, {"rock": {"perm": np.outer(BLOCK, [1, 1, 3])}})
        elif kind == "gslib":
            np.savetxt(file, rows, header="rock\n3\nporosity\nperm_z\nperm_x", comments="")
        else:
            rows = np.c_[np.argwhere(BLOCK), rows]
            np.savetxt(file, rows, delimiter=",", header="z,y,x,phi,Kz (mD),Kx (mD)", comments="")
    assert_array_equal(acms.read_permeability(path, (4, 3, 2)).values, BLOCK[..., None] * [1, 1, 3])
    layer = acms.read_permeability(path, (4, 3, 2), layer=2)
    assert_array_equal(layer.values, BLOCK[1, ..., None] * [1, 1])


def test_entries_off_the_diagonal_are_named(tmp_path):
    np.savez(path := tmp_path / "field.npz", kxx=BLOCK, kyy=BLOCK, kxy=BLOCK / 2)
    with pytest.warns(UserWarning, match="Not applied.*: kxy"):
        acms.read_permeability(path)


def test_spe9_has_a_hundredth_of_its_permeability_in_z():
    path = shared_data("grids/spe9_PERMVALUES.DATA")
    totals = acms.read_permeability(path, (24, 25, 15)).values.sum(axis=(0, 1, 2))
    assert_allclose(totals, 972_741.6028 * np.array([1, 1, 0.01]), rtol=1e-9)


def test_a_porosity_is_a_permeability_only_by_name(tmp_path):
    (path := tmp_path / "field").write_text(SIZE + "PORO\n4*.2 /")
    with refusal("holds no permeability, only PORO"):
        acms.read_permeability(path)
    assert (acms.read_permeability(path, name="PORO").values == 0.2).all()


def test_labels_become_values_and_each_needs_one(tmp_path):
    Image.fromarray(np.uint8([[0, 7], [7, 1]])).save(path := tmp_path / "field", "PNG")
    grid = acms.read_permeability(path, labels={0: 0, 7: 1, 1: 5})
    assert grid.values[..., 1].tolist() == [[0, 1], [1, 5]]
    with refusal("--labels 0=K 1=K 7=K"):
        acms.read_permeability(path)
    with refusal("--labels 1=K"):
        acms.read_permeability(path, labels={0: 0, 7: 1})
    for value in (-1, np.nan, np.inf):
        with pytest.raises(ValueError, match="value of the label 1 must be"):
            acms.read_permeability(path, labels={0: 0, 7: 1, 1: value})


def test_text_that_would_not_fit_is_refused_before_it_is_split(read, monkeypatch):
    monkeypatch.setattr(text, "memory_share", lambda team: 5e7)
    with refusal("GB to be read as text, and a rank has 0.05 GB"):
        read("1 2 3 4\n" * 250_000, (1000, 1000))
