"""TIFF files, with a page for each z: the stored values, and what ImageJ, OME and GeoTIFF add."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from dolfinx_acms._base.errors import warn
from dolfinx_acms._base.types import Array, Reals
from dolfinx_acms._grids.binary import decoding, is_real
from dolfinx_acms._grids.images import IN_COLOUR, grey_levels, open_with_pillow
from dolfinx_acms._grids.request import Contents, require_few_cells

TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
PIXEL_SCALE = 33550  # this and the next three are tags of a GeoTIFF
TIE_POINT = 33922
TRANSFORMATION = 34264
NO_DATA = 42113
WHITE_IS_ZERO, BLACK_IS_ZERO, RGB, PALETTE = range(4)
METRES = {
    **dict.fromkeys(["\xb5m", "\u03bcm", "\\u00B5m", "um", "micron", "microns"], 1e-6),
    **{"pm": 1e-12, "\xc5": 1e-10, "nm": 1e-9, "mm": 1e-3, "cm": 1e-2, "m": 1.0},
}


def read_tiff(file: IO[bytes], *, is_slice: bool = False) -> Contents:
    """Return the stored value of each pixel, with the top row first.

    The header of one slice in a folder may describe the whole stack.
    """
    with _decoding():
        tiff: Any = tifffile.TiffFile(file, name="image", is_ome=False)
        pages = _layer_pages(tiff)
        tags = {tag.code: tag.value for tag in pages[0].tags if tag.code >= PIXEL_SCALE}
        ome = _ome_images(pages[0].description)
        lengths = _stated_lengths(tiff, ome)
        sizes = _voxel_sizes(tiff, ome)
    if len(ome) > 1 and not is_slice:
        raise ValueError(f"holds {len(ome)} images; save one of them alone")
    slices = None if is_slice else _count_of_slices(lengths)
    values = _pixels(file, tiff, pages, slices)
    contents = Contents(
        values if len(values) > 1 else values[0], _in_one_unit(sizes), is_image=True
    )
    return _on_the_map(contents, tags, pages[0].dtype)


@contextmanager
def _decoding() -> Iterator[None]:
    """Run tifffile, which only logs that a file is damaged, and goes on with what is left."""
    faults = []

    def keep(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR or "invalid" in record.getMessage():
            faults.append(record.getMessage().rpartition("> ")[2])
        return False

    logger = logging.getLogger("tifffile")
    level, was_disabled = logger.level, logger.disabled
    logger.addFilter(keep)
    logger.setLevel(logging.WARNING)
    logger.disabled = False
    try:
        with decoding("TIFF file"):
            yield
            if faults := [fault for fault in faults if "GDAL_NODATA" not in fault]:
                raise ValueError(faults[0])
    finally:
        logger.removeFilter(keep)
        logger.setLevel(level)
        logger.disabled = was_disabled


def _layer_pages(tiff: Any) -> list[Any]:
    """Return the pages but for thumbnails and masks. tifffile would follow a circle for ever."""
    pages = {}
    for page in tiff.pages:
        if page.offset in pages:
            raise ValueError("its pages form a circle")
        pages[page.offset] = page
    return [page for page in pages.values() if not page.is_reduced and not page.is_mask]


def _ome_images(description: str) -> list[dict[str, str]]:
    """Return the attributes of each image in OME's description."""
    if not description.rstrip().endswith("OME>"):
        return []
    return [
        pixels.attrib for pixels in ElementTree.fromstring(description).iterfind(".//{*}Pixels")
    ]


def _stated_lengths(tiff: Any, ome: list[dict[str, str]]) -> dict[str, int]:
    """Return the lengths of the axes that run across the pages, where the header names them."""
    if ome:
        channels = int(ome[0].get("SizeC", 1)) // tiff.pages[0].samplesperpixel
        times = int(ome[0].get("SizeT", 1))
        return {"slices": int(ome[0].get("SizeZ", 1)), "channels": channels, "times": times}
    if tiff.is_imagej:
        header = tiff.imagej_metadata
        keys = {"slices": "slices", "channels": "channels", "times": "frames"}
        lengths = {name: int(header[key]) for name, key in keys.items() if key in header}
        return lengths or {"slices": int(header.get("images", 1))}
    if tiff.is_shaped:
        outer = tiff.series[0].shape[: -tiff.pages[0].ndim]
        return {f"along axis {axis}": length for axis, length in enumerate(outer)}
    return {}


def _count_of_slices(lengths: dict[str, int]) -> int | None:
    """Return how many pages the header promises. They must form one stack."""
    long = {name: length for name, length in lengths.items() if length > 1}
    listed = " and ".join(f"{length} {name}" for name, length in long.items())
    if len(long) > 1:
        raise ValueError(f"has {listed}; save one channel at one time")
    if long.keys() & {"channels", "times"}:
        warn(f"The {listed} of the image are read as its slices in z.")
    return math.prod(long.values()) if long else None


def _pixels(file: IO[bytes], tiff: Any, pages: list[Any], slices: int | None) -> Reals:
    """Return the values `[z, y, x]`."""
    first = pages[0]
    size = (first.imagedepth, first.imagelength, first.imagewidth)
    count = max(len(pages), slices or 0)
    require_few_cells(count * math.prod(size), "has")
    for number, page in enumerate(pages, 1):
        if (page.imagedepth, page.imagelength, page.imagewidth) != size:
            raise ValueError(f"page {number} has another size than the first; keep the layers only")
        if page.dtype is None or not is_real(page.dtype) or not math.prod(size):
            raise ValueError(f"page {number} holds no real numbers; save it in grey levels")
        with _decoding():
            end = max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True)))
        if end > tiff.filehandle.size:
            raise ValueError(f"is cut off in page {number}; copy or save it again")

    values = np.empty((count, *size))
    if count == len(pages):
        for page, samples, layers in zip(pages, _decoded(file, pages), values, strict=True):
            layers[...] = _grey(page, samples)
    elif len(pages) == 1 and first.is_contiguous and (tiff.is_imagej or tiff.is_shaped):
        with _decoding():  # a large stack has the header of its first page only
            stack = tiff.series[0].asarray().reshape(count, *first.shaped)
        for samples, layers in zip(stack, values, strict=True):
            layers[...] = _grey(first, samples)
    else:
        raise ValueError(
            f"has {len(pages)} of its {count} slices; check that it is whole, or read its folder"
        )
    return values.reshape(-1, *size[1:])


def _decoded(file: IO[bytes], pages: list[Any]) -> Iterator[Array]:
    """Yield each page as `[plane, z, y, x, sample]`. Pillow stands in for imagecodecs."""
    codecs = tifffile.TIFF
    image = None
    for page in pages:
        if page.compression in codecs.DECOMPRESSORS and page.predictor in codecs.UNPREDICTORS:
            with _decoding():
                samples = page.asarray(maxworkers=1)
        elif _suits_pillow(page):
            image = image or open_with_pillow(file, ["TIFF"])
            with decoding("TIFF file"):
                image.seek(page.index)
                samples = np.asarray(image)
            samples = samples != 0 if page.dtype == bool else samples
            samples = ~samples if page.photometric == WHITE_IS_ZERO else samples  # as it is stored
        else:
            raise ImportError("The compression of this TIFF file needs `pip install imagecodecs`.")
        yield samples.reshape(page.shaped)


def _suits_pillow(page: Any) -> bool:
    """Tell whether Pillow gives the stored values of a page, or else their inverse."""
    types = ["bool", "uint8"]
    if page.photometric != WHITE_IS_ZERO:
        types += (
            ["uint16", "int16", "int32", "float32"] if page.parent.byteorder == "<" else ["uint16"]
        )
    fills_its_type = page.bitspersample in (1, 8 * page.dtype.itemsize)
    is_upright = page.tags.valueof("Orientation", 1) == 1
    return page.dtype.name in types and fills_its_type and is_upright and page.shaped[:2] == (1, 1)


def _grey(page: Any, samples: Array) -> Array:
    """Return one number for each pixel `[z, y, x]` of a page."""
    channels = np.moveaxis(samples, 0, -1).reshape(*samples.shape[1:4], -1)
    if channels.shape[-1] == 1:
        return channels[..., 0]
    if page.photometric not in (WHITE_IS_ZERO, BLACK_IS_ZERO, RGB):
        raise ValueError(IN_COLOUR)
    return grey_levels(channels, has_alpha=any(page.extrasamples))


def _voxel_sizes(tiff: Any, ome: list[dict[str, str]]) -> list[tuple[float, str]]:
    """Return the size and the unit along x, y and perhaps z. Dots per inch are no voxel size."""
    if ome:
        keys = [f"PhysicalSize{axis}" for axis in "XYZ"]
        keys = [key for key in keys if key in ome[0]] if set(keys[:2]) <= set(ome[0]) else []
        return [(float(ome[0][key]), ome[0].get(f"{key}Unit", "um")) for key in keys]
    if not tiff.is_imagej:
        return []
    header = tiff.imagej_metadata
    resolutions = [tiff.pages[0].tags.valueof(f"{axis}Resolution", (1, 1)) for axis in "XY"]
    sizes = [length / pixels if pixels else 1.0 for pixels, length in resolutions]
    if "spacing" in header or header.get("images", 1) > 1:  # ImageJ leaves out a spacing of 1
        sizes.append(abs(float(header.get("spacing", 1))))
    units = [header.get(key, header.get("unit", "")) for key in ("unit", "yunit", "zunit")]
    return list(zip(sizes, units, strict=False))


def _in_one_unit(sizes: list[tuple[float, str]]) -> list[float]:
    """Return sizes in the unit of the first."""
    units = {unit for _, unit in sizes}
    if not all(0 < size < math.inf for size, _ in sizes) or (
        len(units) > 1 and units - set(METRES)
    ):
        warn(f"The voxel size of the image, {sizes!r}, is not understood. Give spacing.")
        return []
    return [size * (METRES.get(unit, 1) / METRES.get(sizes[0][1], 1)) for size, unit in sizes]


def _on_the_map(contents: Contents, tags: dict[int, Any], stored: np.dtype[Any]) -> Contents:
    """Apply a GeoTIFF's mark for no data and its coordinates, in which the top row is north."""
    if TRANSFORMATION in tags:
        raise ValueError("is a rotated GeoTIFF, which is not read; export an ESRI ASCII grid")
    values = contents.values
    with decoding("GeoTIFF"):
        if NO_DATA in tags:
            with np.errstate(over="ignore"):
                mark = np.array(float(tags[NO_DATA]), stored if stored.kind == "f" else float)
            values[values == mark] = np.nan
        if PIXEL_SCALE not in tags or TIE_POINT not in tags:
            return contents
        dx, dy = tags[PIXEL_SCALE][:2]
        column, row, _, x, y = tags[TIE_POINT][:5]
        origin = (x - column * dx, y - (values.shape[-2] - row) * dy)
    return Contents(np.flip(values, axis=-2), (dx, dy, 1.0), origin, is_image=True)
