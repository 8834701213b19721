"""`read_grid` on the formats of reservoir, groundwater and imaging work, and on public files."""

import io
import struct
import sys
import tracemalloc
import zipfile
import zlib

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import dolfinx_acms as acms
from grid_files import reader, refusal
from launch import shared_data, spe10_model

BLOCK = np.arange(1.0, 25).reshape(2, 3, 4)
LAYER = BLOCK[0]
DECK = """-- A deck's grid section, with a / in a comment
NOECHO
MAPUNITS
 METRES /
GRIDUNIT
 'METRES  ' '  ' /
SPECGRID
 3 2 1 1 F /
DX
 6*20 /
DYV
 2*10 /
FAULTS
 F1 1 1 1 2 1 1 X /
/
ACTNUM
 1 0 4*1 /
PERMX  -- mD
 2*5 1.5D1
 -- the second row
 3*.5/ the rest of this line is a comment
"""
PERMX = np.array([[5, np.nan, 15], [0.5, 0.5, 0.5]])
RASTER = "ncols 2\nnrows 2\nxllcorner 10\nyllcorner 20\ncellsize 4\n1 2\n3 -9999\n"


@pytest.fixture
def read(tmp_path):
    return reader(tmp_path)


def saved(write, *arguments, **options):
    """Return the bytes that a library writes."""
    file = io.BytesIO()
    write(file, *arguments, **options)
    return file.getvalue()


def matlab(**variables):
    return saved(scipy.io.savemat, variables, do_compression=True)


def tiff(*pages, **options):
    first, *others = map(Image.fromarray, pages)
    return saved(first.save, "TIFF", save_all=True, append_images=others, **options)


def test_a_deck_gives_its_shape_its_cell_size_and_its_inactive_cells(read):
    grid = read(DECK)
    assert_array_equal(grid.values, PERMX)
    assert grid.spacing == (20, 10)
    assert read(DECK, name="actnum").values.tolist() == [[1, 0, 1], [1, 1, 1]]


def test_one_layer_is_3d_if_the_shape_or_the_spacing_says_so(read):
    assert read(DECK, (3, 2, 1)).values.shape == (1, 2, 3)
    assert read(DECK, spacing=(1, 2, 3)).values.shape == (1, 2, 3)


def test_arithmetic_on_whole_arrays_is_done_in_order(read):
    edits = (
        "COPY\n 'PERMX' PERMZ /\n/\nADD\n PERMZ 1 /\n/\nMULTIPLY\n PERMZ 2 6* /\n PERMX 3 /\n/\n"
    )
    assert_array_equal(read(DECK + edits, name="PERMZ").values, 2 * (PERMX + 1))
    assert_array_equal(read(DECK + edits, name="PERMX").values, 3 * PERMX)
    assert_array_equal(read(DECK + "EQUALS\n PORO .2 /\n/", name="PORO").values, 0 * PERMX + 0.2)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("COORD\n 72*0 /\nZCORN\n 48*0 /", "Corner-point geometry is not read"),
        ("DX\n 3*1 3*2 /", "DX is not one size"),
    ],
)
def test_what_a_deck_holds_and_is_not_read_is_a_warning(read, more, message):
    with pytest.warns(UserWarning, match=message):
        assert_array_equal(read(DECK + more).values, PERMX)


@pytest.mark.parametrize(
    "text", [RASTER, RASTER.replace("corner 10", "center 12").replace("corner 20", "center 22")]
)
def test_a_raster_starts_in_the_north(read, text):
    grid = read(text)
    assert_array_equal(grid.values, [[3, np.nan], [1, 2]])
    assert (grid.spacing, grid.origin) == ((4, 4), (10, 20))


def test_a_no_data_value_is_found_though_the_header_rounds_it(read):
    text = RASTER.replace("1 2\n", "NODATA_value -3.402823e38\n-3.4028234663852886e38 2\n")
    assert_array_equal(read(text).values, [[3, -9999], [np.nan, 2]])


@pytest.mark.parametrize(
    ("top", "shape"),
    [("2 2 1\n2", None), ("grid (2x2x1)\n2", None), ("\n2 2 2 1", None), ("A title\n2", (2, 2))],
)
def test_gslib_has_its_shape_in_one_of_three_places_or_none(read, top, shape):
    text = top + "\nporosity\nlog k\n.1 1\n.2 2\n.3 -999\n.4 4\n"
    assert_array_equal(read(text, shape, name="log k").values, [[1, 2], [np.nan, 4]])


def test_a_single_gslib_variable_may_have_decimal_commas(read):
    assert read("2 2 1\n1\nk\n1,5\n2,5\n3,5\n4,5\n").values.tolist() == [[1.5, 2.5], [3.5, 4.5]]


def test_gslib_may_give_its_geometry_or_list_points(read):
    for text in [
        "title\n1 2 2 1 5 25 0.5 10 50 1\nk\n1\n2\n3\n4\n",
        "title\n3\nk\nX\nY\n4 15 75\n1 5 25\n2 15 25\n3 5 75\n",
    ]:
        grid = read(text)
        assert grid.values.tolist() == [[1, 2], [3, 4]]
        assert (grid.spacing, grid.origin) == ((10, 50), (0, 0))


@pytest.mark.parametrize(
    ("contents", "options", "expected"),
    [
        (saved(np.save, np.asfortranarray(BLOCK, ">i2")), {}, BLOCK),
        (saved(np.save, BLOCK.ravel()), {"shape": (4, 3, 2)}, BLOCK),
        (saved(np.savez, k=LAYER, unit="mD", dx=2.0), {}, LAYER),
        (saved(np.savez_compressed, kx=BLOCK, kz=2 * BLOCK), {"name": "kz"}, 2 * BLOCK),
        (matlab(K=LAYER, unit="mD", dx=2.0), {}, LAYER),
        (matlab(K=BLOCK.T, phi=BLOCK), {"name": "K", "shape": (4, 3, 2)}, BLOCK),
        (matlab(rock={"perm": BLOCK.reshape(-1, 1), "poro": LAYER}), {"shape": (4, 3, 2)}, BLOCK),
        (
            matlab(rock={"perm": np.outer(BLOCK, [1, 2, 3])}, G={"cartDims": [4, 3, 2]}),
            {"name": "rock.perm(:,3)"},
            3 * BLOCK,
        ),
        (saved(Image.fromarray(LAYER > 5).save, "PNG"), {}, LAYER > 5),
        (saved(Image.fromarray(np.uint8(LAYER)).convert("RGBA").save, "PNG"), {}, LAYER),
        (saved(Image.fromarray(np.uint8(LAYER)).convert("P").save, "PNG"), {}, LAYER),
        (saved(Image.fromarray(np.uint8(LAYER)).save, "BMP"), {}, LAYER),
        (tiff(*np.uint16(1000 * BLOCK), compression="tiff_lzw"), {}, 1000 * BLOCK),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else None,
)
def test_arrays_and_images_come_back_as_floats(read, contents, options, expected):
    values = read(contents, **options).values
    assert values.dtype == np.float64
    assert_array_equal(values, expected)


def test_a_geotiff_starts_in_the_north(read):
    tags = {33550: (2.0, 5.0, 0.0), 33922: (0.0, 0.0, 0.0, 100.0, 215.0, 0.0), 42113: "7"}
    grid = read(tiff(np.float32(LAYER), tiffinfo=tags))
    assert_array_equal(grid.values, np.where(LAYER == 7, np.nan, LAYER)[::-1])
    assert (grid.spacing, grid.origin) == ((2, 5), (100, 200))


def test_an_image_without_pillow_names_the_extra(read, monkeypatch):
    contents = saved(Image.fromarray(np.uint8(LAYER)).save, "PNG")
    monkeypatch.setitem(sys.modules, "PIL", None)
    with pytest.raises(ImportError, match=r"\[images\]"):
        read(contents)


@pytest.mark.parametrize(
    ("contents", "options", "message"),
    [
        (DECK + "PORO\n 6*.2 /", {}, "several keywords; give name, as one of PERMX, PORO"),
        (DECK, {"name": "PERMY"}, "has no keyword 'PERMY'"),
        (DECK, {"shape": (2, 3)}, "has 3 x 2 x 1 cells, not 2 x 3"),
        (DECK.replace("3*.5", "2*.5"), {}, "PERMX has 5 values, but 3 x 2 cells need 6"),
        (DECK.replace("3*.5", "3*"), {}, "line 21: '3*' is not a number"),
        (DECK.replace("4*1 /", "4*1"), {}, "line 16: ACTNUM has no closing slash"),
        (DECK + "MULTI", {}, "check that the file is whole"),
        (DECK + "MULTIREG\n PERMX 2 1 /\n/", {}, "MULTIREG changes PERMX"),
        (DECK + "BOX\n 1 1 1 1 1 1 /\nPERMX\n 9 9 /\nENDBOX", {}, "PERMX in a BOX has 2"),
        ("SPECGRID\n 1 1 1 /\nZCORN\n 8*0 /", {}, "corner-point geometry is not read"),
        ("PERMX\n 6*1 /", {}, "PERMX has 6 values, but not their shape; give shape"),
        (RASTER.replace("cellsize 4\n", ""), {}, "has no cellsize"),
        (RASTER + "5\n", {}, "has 5 values, but 2 x 2 cells need 4"),
        ("1 2 1\n2\na\nb\n1 2\n3 4\n", {}, "several variables; give name, as one of a, b"),
        (saved(np.save, np.ones(4)), {}, "give shape"),
        (saved(np.save, LAYER), {"shape": (3, 4)}, "has 4 x 3 cells, not 3 x 4"),
        (saved(np.save, np.ones((2, 2), complex)), {}, "holds complex128"),
        (saved(np.save, np.array([[None]])), {}, "holds objects"),
        (saved(np.save, [[1, np.inf]]), {}, "entry [0, 1] is not finite"),
        (saved(np.savez, a=LAYER, b=LAYER), {}, "several variables"),
        (matlab(rock={"perm": np.outer(LAYER, [1, 1, 2])}), {"shape": (4, 3)}, "rock.perm(:,1)"),
        (matlab(rock={"perm": np.ones((12, 3))}), {}, "give shape"),
        (b"MATLAB 7.3".ljust(124) + b"\0\2IM", {}, "save it with the option -v7"),
        (saved(Image.new("RGB", (2, 2), "red").save, "PNG"), {}, "is in colour"),
        (tiff(np.uint8(LAYER), np.uint8(LAYER.T)), {}, "page 2 has another size"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_bad_or_ambiguous_file_gets_one_line_with_the_cause(read, contents, options, message):
    with refusal(message):
        read(contents, **options)


@pytest.mark.parametrize(
    "contents",
    [saved(np.save, BLOCK), saved(np.savez, k=BLOCK), matlab(k=BLOCK), tiff(*np.float32(BLOCK))],
    ids=["npy", "npz", "mat", "tiff"],
)
def test_a_binary_file_that_is_cut_short_is_refused(read, contents):
    for length in range(0, len(contents) - 16, 7):  # a TIFF ends in padding
        with refusal():
            read(contents[:length])


def huge_files():
    """Small files whose headers or repeat counts promise gigabytes."""
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**5, 10**5)}
    npy = saved(np.lib.format.write_array_header_1_0, header)
    npz = io.BytesIO()
    with zipfile.ZipFile(npz, "w") as archive:
        archive.writestr("k.npy", npy)
    png = saved(Image.new("L", (1, 1)).save, "PNG")
    chunk = b"IHDR" + struct.pack(">II", 12_000, 12_000) + png[24:29]
    mat = saved(scipy.io.savemat, {"k": LAYER})
    return {
        "npy": npy,
        "npz": npz.getvalue(),
        "png": png[:12] + chunk + struct.pack(">I", zlib.crc32(chunk)) + png[33:],
        "mat": mat.replace(struct.pack("=ii", 3, 4), struct.pack("=ii", 10**5, 10**5)),
        "repeats": "PERMX\n 9000000000*1 /",
        "dimens": "DIMENS\n 3*2000 /\nEQUALS\n PERMX 1 /\n/",
        "esri": RASTER.replace("s 2", "s 200000"),
        "gslib": "2000 2000 2000\n1\nk\n1\n",
    }


@pytest.mark.parametrize("kind", huge_files())
def test_too_many_cells_are_refused_before_they_take_memory(read, kind):
    contents = huge_files()[kind]
    tracemalloc.start()
    try:
        with refusal("above the limit of 100,000,000"):
            read(contents)
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


def public(file, *arguments, **options):
    return acms.read_grid(shared_data(f"grids/{file}"), *arguments, **options)


@pytest.mark.parametrize(
    ("file", "shape", "name", "total"),
    [
        ("spe10model1_PERM.INC", (100, 1, 20), "PERMX", 325_794.9625),
        ("spe9_PERMVALUES.DATA", (24, 25, 15), "PERMX", 972_741.6028),
        ("spe9_PERMVALUES.DATA", (24, 25, 15), "PERMZ", 9_727.416028),
        ("norne_PERM.prop", (46, 112, 22), None, 32_956_766.41),
        ("norne_ACTNUM.prop", (46, 112, 22), None, 44_927),
    ],
)
def test_public_reservoir_models_have_their_known_sums(file, shape, name, total):
    values = public(file, shape, name=name).values
    assert values.shape == shape[::-1]
    assert values.sum() == pytest.approx(total, rel=1e-9)


def test_the_freyberg_model_has_its_known_active_cells():
    array = public("freyberg_hk1.ref")
    raster = public("freyberg_k11.asc")
    assert array.values.shape == raster.values.shape == (40, 20)
    assert (array.values > 0).sum() == 705
    assert np.isfinite(raster.values).sum() == 577
    assert (raster.spacing, raster.origin) == ((250, 250), (0, 0))


def test_files_that_other_programs_wrote_hold_what_they_were_given():
    k = spe10_model()["kx"][67, :40, :20]
    for file in ("flopy_10E15.6.ref", "xtgeo_permx.grdecl", "rock.mat"):
        assert_allclose(public(file, (20, 40)).values, k, rtol=1e-6)
    assert_allclose(public("crop.gslib", name="permeability").values, k, rtol=1e-6)
    points = public("points.csv")
    assert_allclose(points.values, k, rtol=1e-6)
    assert (points.spacing, points.origin) == ((25, 25), (512000, 5123000))
    raster = public("gdal_nodata.asc")
    has_data = np.isfinite(raster.values)
    assert (~has_data).sum() == 9
    assert_allclose(raster.values[has_data], k[::-1][has_data], rtol=1e-6)
    assert raster.spacing == (25, 25)
    repeats = np.ones((40, 20))
    repeats[10:14] = 500
    assert_array_equal(public("xtgeo_repeats.grdecl", (20, 40)).values, repeats)
