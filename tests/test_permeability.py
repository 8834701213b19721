"""The permeability reader of the demos, on files as people save them."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from permeability import PermeabilityError, read_layer

FIELD = [[1.5, 1250.25, 0.003], [12.0, 3.75, 20000.0]]
CLEAN = "1.5,1250.25,0.003\n12,3.75,20000\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    """Read a file with these contents: text, bytes, or an array saved by NumPy."""
    path = tmp_path_factory.mktemp("reader") / "field"

    def read(contents, layer=None):
        with path.open("wb") as file:
            if isinstance(contents, np.ndarray):
                np.save(file, contents)
            else:
                file.write(contents.encode() if isinstance(contents, str) else contents)
        return read_layer(path, layer).tolist()

    return read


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
    assert read(FORMS[form]) == FIELD


@pytest.mark.parametrize("title", ["", "Perméabilité … µm²\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_a_table_reads_the_same_in_any_encoding(read, encoding, title):
    assert read((title + CLEAN).encode(encoding)) == FIELD


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    arrays(float, array_shapes(min_dims=2, max_dims=2, min_side=2), elements=st.floats(1e-20, 1e9)),
    st.sampled_from([",.", " .", "\t.", ";.", ";,", "\t,", " ,"]),
)
def test_written_numbers_come_back_exactly(read, field, marks):
    rows = [marks[0].join(f"{x:.17e}".replace(".", marks[1]) for x in row) for row in field]
    assert read("\n".join(rows)) == field.tolist()


def test_arrays_are_read_with_layers_counted_from_one(read):
    assert read(np.array(FIELD)) == FIELD
    assert read(np.array([np.ones((2, 3)), FIELD]), layer=2) == FIELD


@pytest.mark.parametrize(
    ("contents", "layer", "message"),
    [
        ("1,2,3\n\n4,5\n6,7,8\n", None, "line 3 has 2 values, but others have 3"),
        ("1 2\n3 4 5\n6 7 8\n", None, "line 1 has 2 values"),
        ("k\n1,2\n3,-4\n", None, "line 3, column 2: '-4' is not a positive"),
        ("1 0\n3 4\n", None, "line 1, column 2: '0' is not a positive"),
        ("nan,nan\n1,2\n3,4\n", None, "line 1, column 1: 'nan' is not a positive"),
        ("1,2\n3,1e999\n", None, "line 2, column 2: '1e999' is not a positive"),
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
        ("x,y,k\n1,1,5\n1,2,6\n", None, "lists points"),
        ("1\n2\n3\n", None, "single row or column"),
        ("", None, "no rows of numbers"),
        (b"PK\x03\x04\x14\0\0\0\x08\0", None, "save a workbook as CSV"),
        pytest.param("1 2 3 4 5 6\n" * 10_001, 1, "has 60006 numbers, but SPE10", id="cut short"),
        (CLEAN, 2, "only one layer"),
        (np.ones((3, 2, 2)), None, "--layer, from 1 to 3"),
        (np.ones((3, 2, 2)), 0, "--layer, from 1 to 3"),
        (np.array([[1.0, 2.0], [-3.0, 4.0]]), None, "entry [1, 0]: -3.0 is not a positive"),
        (np.ones(4), None, "of shape (4,)"),
        (np.ones((2, 2), complex), None, "holds complex128"),
        (np.array([[None]]), None, "holds objects"),
        (b"\x93NUMPY\x01", None, "damaged"),
    ],
)
def test_a_bad_file_gets_one_line_with_the_place_and_cause(read, contents, layer, message):
    with pytest.raises(PermeabilityError, match=rf"\A.*field: .*{re.escape(message)}.*\Z"):
        read(contents, layer)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(PermeabilityError, match=r"absent\.csv: No such file"):
        read_layer(tmp_path / "absent.csv")
