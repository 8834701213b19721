"""`read_grid` on TIFF files as microscopes and ImageJ write them, and on folders of slices."""

import tracemalloc

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image

import dolfinx_acms as acms
from grid_files import refusal

LABELS = np.random.default_rng(0).integers(0, 2, (5, 6, 7))
STACK = LABELS.astype(np.uint8)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "field"


def written(path, values, **options):
    tifffile.imwrite(path, values, **options)
    return acms.read_grid(path)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"byteorder": ">", "compression": "zlib"},
        {"photometric": "miniswhite"},
        {"bigtiff": True, "tile": (16, 16), "metadata": None},
    ],
    ids=str,
)
@pytest.mark.parametrize(
    ("dtype", "value"),
    [("?", 1), ("i1", -3), ("u1", 200), ("i2", -300), ("u4", 3e9), ("f2", 1.5), ("f8", 1e-60)],
)
def test_a_tiff_gives_its_stored_values(path, dtype, value, options):
    values = (value * LABELS).astype(dtype)
    assert_array_equal(written(path, values, **options).values, values)
    assert_array_equal(written(path, values[0], **options).values, values[0])


@pytest.mark.parametrize("white_is_zero", [False, True])
@pytest.mark.parametrize(
    ("values", "codec"), [(200 * STACK[0], "tiff_lzw"), (STACK[0] > 0, "group4")]
)
def test_a_compression_of_image_editors_keeps_the_stored_values(path, values, codec, white_is_zero):
    Image.fromarray(values).save(path, "TIFF", compression=codec)
    with tifffile.TiffFile(path, mode="r+b") as tiff:
        tiff.pages[0].tags["PhotometricInterpretation"].overwrite(int(not white_is_zero))
    assert_array_equal(acms.read_grid(path).values, values)


@pytest.mark.parametrize("truncate", [False, True])
def test_imagej_gives_the_voxel_size_with_a_header_for_each_page_or_one(path, truncate):
    header = {"spacing": 4, "axes": "ZYX", "unit": "um"}
    grid = written(path, STACK, imagej=True, resolution=(2, 4), metadata=header, truncate=truncate)
    assert_array_equal(grid.values, STACK)
    assert grid.spacing == (0.5, 0.25, 4)


def test_ome_gives_the_voxel_size_in_the_unit_of_x(path):
    sizes = {
        "PhysicalSizeX": 2,
        "PhysicalSizeY": 3,
        "PhysicalSizeZ": 500,
        "PhysicalSizeZUnit": "nm",
    }
    grid = written(path, STACK, ome=True, metadata={"axes": "ZYX", **sizes})
    assert grid.spacing == pytest.approx((2, 3, 0.5))


def test_dots_per_inch_are_no_voxel_size(path):
    assert written(path, STACK, resolution=(300, 300)).spacing == (1, 1, 1)


def test_pages_of_several_types_keep_their_order_and_a_thumbnail_is_no_slice(path):
    with tifffile.TiffWriter(path) as tiff:
        for layer, dtype in zip(STACK, ["u1", "u2", "u1", "f4", "u2"], strict=True):
            tiff.write(layer.astype(dtype), metadata=None)
        tiff.write(STACK[0, ::2, ::2], subfiletype=1, metadata=None)
    assert_array_equal(acms.read_grid(path).values, STACK)


@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_channels_are_not_taken_for_slices_in_silence(path, kind):
    with refusal("has 2 slices and 5 channels"):
        written(path, np.array([STACK, STACK]), metadata={"axes": "ZCYX"}, **{kind: True})
    with pytest.warns(UserWarning, match="5 channels of the image are read as its slices"):
        written(path, STACK, metadata={"axes": "CYX"}, **{kind: True})


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"compression": "zlib", "metadata": None},
        {"imagej": True, "metadata": {"axes": "ZYX"}},
        {"imagej": True, "metadata": {"axes": "ZYX"}, "truncate": True},
        {"ome": True, "metadata": {"axes": "ZYX"}},
    ],
    ids=str,
)
def test_a_tiff_that_is_cut_off_is_refused_or_has_lost_no_value(path, options, capfd):
    tifffile.imwrite(path, STACK, **options)
    whole = path.read_bytes()
    kept = []
    for length in range(4, len(whole), 13):
        path.write_bytes(whole[:length])
        try:
            kept.append(acms.read_grid(path).values)
        except ValueError:
            continue
    assert len(kept) <= 2
    assert all(np.array_equal(values, STACK) for values in kept)
    assert capfd.readouterr().err == ""


def test_pages_that_form_a_circle_are_refused(path):
    tifffile.imwrite(path, STACK)
    with tifffile.TiffFile(path) as tiff:
        last_link = tiff.pages.next_page_offset
    data = bytearray(path.read_bytes())
    data[last_link : last_link + 4] = data[4:8]
    path.write_bytes(data)
    with refusal("circle"):
        acms.read_grid(path)


@pytest.fixture
def folder(path):
    path.mkdir()
    for number, layer in enumerate(STACK, 8):
        tifffile.imwrite(path / f"slice_{number}.tif", layer)
    (path / "scan.log").write_text("exposure 3 s")
    (path / "._slice_8.tif").write_bytes(b"\0\5\26\7")
    return path


def test_a_folder_is_a_stack_in_the_natural_order_of_its_names(folder):
    (folder / "slice_10.tif").unlink()
    Image.fromarray(STACK[2]).save(folder / "Slice_10.PNG")
    assert_array_equal(acms.read_grid(folder).values, STACK)


def test_a_slice_that_is_missing_gets_a_warning(folder):
    (folder / "slice_10.tif").unlink()
    with pytest.warns(UserWarning, match="from 'slice_9.tif' to 'slice_11.tif'"):
        acms.read_grid(folder)


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [
        ("preview.tif", STACK[0], "preview.tif is not named like slice_8.tif"),
        ("slice_9.tif", STACK[0].T, "slice_9.tif has 6 x 7 pixels"),
        ("slice_9.tif", STACK, "slice_9.tif is a stack"),
        ("slice_9.tif", None, "slice_9.tif is a damaged"),
    ],
)
def test_a_file_that_does_not_belong_in_the_stack_is_named(folder, name, values, message):
    (folder / name).write_bytes(b"") if values is None else tifffile.imwrite(folder / name, values)
    with refusal(message):
        acms.read_grid(folder)


@pytest.mark.parametrize("kind", ["tiff", "npy", "deck"])
def test_reading_takes_little_more_than_the_values(path, kind):
    values = np.ones((100, 100, 100))
    if kind == "tiff":
        tifffile.imwrite(path, values.astype(np.float32))
    elif kind == "npy":
        with path.open("wb") as file:
            np.save(file, values)
    else:
        path.write_text(
            "DIMENS\n3*100 /\nPERMX\n9*1 999991*2 /\nACTNUM\n0 999999*1 /\nDZ\n1000000*2 /"
        )
    tracemalloc.start()
    try:
        acms.read_grid(path)
        assert tracemalloc.get_traced_memory()[1] < 1.5 * values.nbytes
    finally:
        tracemalloc.stop()
