"""Segmented images: PNG files, and TIFF files with a page for each layer. Pillow decodes them."""

import io
import warnings
from typing import Any

import numpy as np

from dolfinx_acms._base.types import Array, Reals
from dolfinx_acms._grids.binary import decoding
from dolfinx_acms._grids.request import Contents, Request, require_few_cells

IMAGE_MARKS = (b"\x89PNG\r\n\x1a\n", b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
PIXEL_SCALE = 33550  # this and the next three are tags of a GeoTIFF
TIE_POINT = 33922
TRANSFORMATION = 34264
NO_DATA = 42113


def read_image(data: bytes, request: Request) -> Contents:
    """Return the grey level or palette index of each pixel, with the top row first."""
    try:
        from PIL import Image
    except ImportError as error:
        raise ImportError(
            "Reading an image needs Pillow, the extra [images]. Run `pip install pillow`."
        ) from error
    request.require_no_name("an image")
    with decoding("image"):
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # the limit below holds
        image: Any = Image.open(io.BytesIO(data), formats=["PNG", "TIFF"])
        pages = getattr(image, "n_frames", 1)
        tags = dict(getattr(image, "tag_v2", {}))
    size = image.size
    require_few_cells(pages * image.width * image.height, "has")

    layers = []
    for page in range(pages):
        with decoding("image"):
            image.seek(page)
        if image.size != size:
            raise ValueError(
                f"page {page + 1} has another size than the first; keep the layers only"
            )
        with decoding("image"):
            pixels = np.asarray(image)
        layers.append(_labels(pixels, image.mode))
    values = request.arranged(np.array(layers if pages > 1 else layers[0], np.float64))
    return _on_the_map(values, tags)


def _labels(pixels: Array, mode: str) -> Array:
    """Return one number for each pixel. A grey picture may be stored in colour."""
    if pixels.ndim == 2:
        return pixels != 0 if mode == "1" else pixels
    has_alpha = mode.endswith("A")
    colours = pixels[..., :-1] if has_alpha else pixels
    if mode not in ("RGB", "RGBA", "LA") or (colours != colours[..., :1]).any():
        raise ValueError(
            "is in colour; save it in grey levels or with a palette, one for each label"
        )
    return np.where(pixels[..., -1] > 0, colours[..., 0], np.nan) if has_alpha else colours[..., 0]


def _on_the_map(values: Reals, tags: dict[int, Any]) -> Contents:
    """Apply a GeoTIFF's mark for no data and its coordinates, in which the top row is north."""
    if TRANSFORMATION in tags:
        raise ValueError("is a rotated GeoTIFF, which is not read; export an ESRI ASCII grid")
    with decoding("GeoTIFF"):
        if NO_DATA in tags:
            with np.errstate(over="ignore"):
                values[values.astype(np.float32) == np.float32(tags[NO_DATA])] = np.nan
        if PIXEL_SCALE not in tags or TIE_POINT not in tags:
            return Contents(values)
        dx, dy = tags[PIXEL_SCALE][:2]
        column, row, _, x, y = tags[TIE_POINT][:5]
        origin = (x - column * dx, y - (values.shape[-2] - row) * dy)
    return Contents(np.flip(values, axis=-2), (dx, dy), origin)
