"""`read_grid` on plain numbers: tables as people save them, wrapped arrays, and lists of points."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import dolfinx_acms as acms
from grid_files import reader, refusal, wrap

FIELD = [[1.5, 1250.25, 0.003], [12.0, 3.75, 20000.0]]
CLEAN = "1.5,1250.25,0.003\n12,3.75,20000\n"


@pytest.fixture
def read(tmp_path):
    return reader(tmp_path)


FORMS = {
    "commas": CLEAN,
    "commas and spaces": CLEAN.replace(",", ", "),
    "spaces": "  1.5  1250.25 0.003\n   12 3.75   20000",
    "tabs": CLEAN.replace(",", "\t"),
    "aligning tabs": "1.5\t\t1250.25\t0.003\n12\t3.75\t\t\t20000\n",
    "semicolons": CLEAN.replace(",", ";"),
    "semicolons, decimal commas": "1,5;1250,25;0,003\n12;3,75;2,0E+04\n",
    "tabs, decimal commas": "1,5\t1250,25\t0,003\n12\t3,75\t20000\n",
    "spaces, decimal commas": "1,5 1250,25 0,003\n12 3,75 20000\n",
    "quoted decimal commas": '"1,5","1250,25","0,003"\n12,"3,75",20000\n',
    "thousands commas": '1.5,"1,250.25",0.003\n12,3.75,"20,000"\n',
    "thousands points": "1,5;1.250,25;0,003\n12;3,75;20.000\n",
    "thousands spaces": "1,5;1\xa0250,25;0,003\n12;3,75;20 000\n",
    "Fortran exponents": "0.15D+01 0.125025d4 .3D-02\n12. 3.75E0 +2D4\n",
    "title": "Layer 68, in mD\n\n" + CLEAN,
    "padded title": "Permeability,,\n" + CLEAN,
    "header": "k1,k2,k3\n" + CLEAN,
    "Excel's sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "comments": "# 2 3\n" + CLEAN + "% the end\n",
    "pandas' labels": ",0,1,2\n0,1.5,1250.25,0.003\n1,12,3.75,20000\n",
    "R's labels": '"","V1","V2","V3"\n"1",1.5,1250.25,0.003\n"2",12,3.75,20000\n',
    "named rows": "south,1.5,1250.25,0.003\nnorth,12,3.75,20000\n",
    "empty rows": "\n" + CLEAN.replace("\n", "\n,,\n \n"),
    "empty margins": ",1.5,1250.25,0.003,\n,12,3.75,20000,\n",
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "DOS end of file": CLEAN + "\x1a",
}


@pytest.mark.parametrize("form", FORMS)
def test_a_table_reads_the_same_in_any_form(read, form):
    assert read(FORMS[form]).values.tolist() == FIELD


@pytest.mark.parametrize("title", ["", "Perméabilité … µm²\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_a_table_reads_the_same_in_any_encoding(read, encoding, title):
    assert read((title + CLEAN).encode(encoding)).values.tolist() == FIELD


def test_zeros_negative_numbers_and_no_data_are_values(read):
    expected = [[0, -2, np.nan], [np.nan, 1e-100, 0]]
    np.testing.assert_array_equal(read("0 -2 NaN\n#N/A 0.1-099 0\n").values, expected)


def test_a_table_has_unit_cells_unless_spacing_is_given(read):
    assert (read(CLEAN).spacing, read(CLEAN).origin) == ((1, 1), (0, 0))
    assert read(CLEAN, spacing=(20, 10)).spacing == (20, 10)


def test_a_wrapped_array_may_end_its_rows_in_mid_line(read):
    field = np.arange(2 * 3 * 7.0).reshape(2, 3, 7)
    text = "".join(wrap(row, 5) for row in field.reshape(-1, 7))
    assert np.array_equal(read(text, (7, 3, 2)).values, field)
    assert np.array_equal(read(wrap(field, 10), (7, 3, 2)).values, field)


@pytest.mark.parametrize(
    ("record", "factor"),
    [
        ("INTERNAL 2.0 (FREE) -1 #hk", 2),
        ("internal factor 0.5 iprn 1", 0.5),
        ("INTERNAL", 1),
        ("INTERNAL 0 (3F5.0)", 1),
        ("        11       3.0(10E15.6)                   -1", 3),
    ],
)
def test_the_factor_of_modflow_and_repeat_counts_are_applied(read, record, factor):
    values = read(f"{record}\n2*4 1\n3*0\n", (3, 2)).values
    assert values.tolist() == [[4 * factor, 4 * factor, factor], [0, 0, 0]]


@pytest.mark.parametrize(
    ("nx", "ny", "width"), [(20, 40, 10), (20, 5, 10), (40, 20, 20), (90, 40, 30)]
)
def test_a_wrapped_array_needs_its_shape_and_a_true_table_does_not(read, nx, ny, width):
    field = np.exp(9 * gaussian_filter(np.random.default_rng(0).normal(size=(ny, nx)), 2))
    with refusal("looks wrapped"):
        read(wrap(field, width))
    assert np.array_equal(read(wrap(field, width), (nx, ny)).values, field)
    assert np.array_equal(read(wrap(field, nx)).values, field)


@pytest.mark.parametrize("text", ["1 2\n3 4\n4 6\n", "0 1\n1 1\n1 0\n", "0 0\n1 1\n2 0\n"])
def test_the_shape_settles_what_may_be_totals_or_labels(read, text):
    with refusal("give shape"):
        read(text)
    assert read(text, (2, 3)).values.ravel().tolist() == list(map(float, text.split()))


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("", "{x} {y} {k}"),
        ("Rechtswert;Hochwert;kf", "{x};{y};{k}"),
        ("perm,Northing (m),Easting (m)", "{k},{y},{x}"),
        ("# y x k", "{y} {x} {k}"),
        ("y (m) x (m) k (mD)", "{y} {x} {k}"),
        ("x,y,rock,k,remark", "{x},{y},sand,{k},checked"),
        ("x,y,z", "{x},{y},{k}"),
        ("x,y,z,k", "{x},{y},7,{k}"),
        (",x,y,k", "{n},{x},{y},{k}"),
    ],
)
def test_points_are_placed_by_their_coordinates(read, header, row):
    cells = [(1, 1), (0, 0), (2, 1), (2, 0), (0, 1), (1, 0)]
    rows = [
        row.format(n=n, x=101 + 2 * i, y=-4.75 + j / 2, k=FIELD[j][i])
        for n, (i, j) in enumerate(cells)
    ]
    grid = read("\n".join([header, *rows]))
    assert grid.values.tolist() == FIELD
    assert (grid.spacing, grid.origin) == ((2, 0.5), (100, -5))


def test_the_shape_settles_that_numbers_are_labels(read):
    assert read("n,a,b\n1,5,6\n2,7,8\n3,9,0\n", (2, 3)).values.tolist() == [[5, 6], [7, 8], [9, 0]]
    assert read("0,1,2\n0,0,1\n0,1,3\n1,0,2\n1,1,4\n", (2, 2)).values.tolist() == [[1, 2], [3, 4]]


def test_a_name_picks_a_column(read):
    points = "x,y,poro,perm\n0,0,.1,1\n1,0,.2,2\n0,1,.3,3\n1,1,.4,4\n"
    assert read(points, name="PERM").values.tolist() == [[1, 2], [3, 4]]
    cells = "poro,perm\n.1,1\n.2,2\n.3,3\n.4,4\n"
    assert read(cells, (2, 2), name="perm").values.tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("contents", "shape", "message"),
    [
        ("1,2,3\n\n4,5\n6,7,8\n", None, "line 3 has 2 values, but others have 3"),
        ("1 2\n3 4 5\n6 7 8\n", None, "line 1 has 2 values"),
        ("1,2\n3,1e999\n", None, "line 2, column 2: '1e999' is not finite"),
        ("l.5,2,3\n4,5,6\n7,8,9\n", None, "line 1, column 1: 'l.5' is not a number"),
        ("#REF!,2\n4,5\n7,8\n", None, "line 1, column 1: '#REF!' is not a number"),
        ("1,2\n3,1_0\n", None, "line 2, column 2: '1_0' is not a number"),
        ("a,1,2\nb,3,x\n", None, "line 2, column 3: 'x' is not a number"),
        ("1,,3\n4,5,6\n", None, "line 1, column 2: '' is empty"),
        ("1\t\t3\n4\t5\t6\n", None, "line 1, column 2: '' is empty"),
        ("a,b,c\n1,2,\n4,5,\n", None, "line 2: 2 columns under a header of 3"),
        ("1,5;2\n3.25;4\n", None, "line 2, column 1: '3.25' has another decimal mark"),
        ("1\t2,500\n3\t4\n", None, "line 1, column 2: '2,500' is ambiguous"),
        ("1;2.500\n3;4\n", None, "line 1, column 2: '2.500' is ambiguous"),
        ("n,a,b\n1,5,5\n2,5,5\n3,5,5\n", None, "line 2: the column 1, 2, 3, ... is ambiguous"),
        ("1.5,2\n3,7\n4.5,9\n", None, "line 3 is the sum of the others"),
        ("1.5,2,3.5\n3,7,10\n", None, "the last column is the sum of the others"),
        ("a,1,2\nb,3,4\nMean,2,3\n", None, "line 3: 'Mean' is a row of totals"),
        ("1\n2\n3\n", None, "single row or column"),
        ("1 2 3\n4 5\n", (2, 3), "has 5 values, but 2 x 3 cells need 6"),
        (CLEAN, (2, 3), "shape starts with x; give 3, 2"),
        ("99999999999*1\n", (2, 3), "above the limit of 100,000,000"),
        ("x,y\n0,0\n1,0\n", None, "lists points without values"),
        ("x,y,k\n0,0,5\n1,0,6\n0,1,7\n", None, "3 points are scattered, or do not fill"),
        ("x,y,k\n0,0,5\n1,0,6\n0,1,7\n0,1,8\n", None, "lists a point twice"),
        ("x,y,k\n0,0,5\n1,0,6\n2.5,1,7\n", None, "unevenly spaced in 'x'"),
        ("x,y,a,b\n0,0,1,2\n1,0,1,2\n0,1,1,2\n1,1,1,2\n", None, "give name, as one of a, b"),
        (".3 .8 5\n.1 .2 6\n.9 .4 7\n.5 .5 8\n", None, "3 columns that may be points"),
        ("north: 2\nsouth: 0\n1 2 3 4\n4 5 6 7\n", None, "GRASS raster"),
        ("", None, "no rows of numbers"),
        (b"PK\x03\x04\x14\0\0\0\x08\0", None, "save a workbook as CSV"),
    ],
)
def test_a_bad_table_gets_one_line_with_the_place_and_cause(read, contents, shape, message):
    with refusal(message):
        read(contents, shape)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent\.csv"):
        acms.read_grid(tmp_path / "absent.csv")


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"shape": 6}, TypeError, "shape must be a sequence"),
        ({"shape": (3, 2.0)}, TypeError, "shape must be an integer"),
        ({"shape": (3, 0)}, ValueError, "shape must be at least 1"),
        ({"shape": (10**5, 10**5)}, ValueError, "above the limit"),
        ({"spacing": (1, -1)}, ValueError, "spacing must be finite and above 0"),
        ({"spacing": (1, 1, 1)}, ValueError, "give spacing with 2 entries"),
        ({"name": 3}, TypeError, "name must be a string"),
        ({"name": "k"}, ValueError, "the column 'k'"),
    ],
)
def test_a_bad_argument_is_named(read, arguments, error, message):
    with pytest.raises(error, match=message):
        read(CLEAN, **arguments)
