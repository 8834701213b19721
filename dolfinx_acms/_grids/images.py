"""Segmented images: the value of each pixel, and the formats that Pillow decodes, PNG and BMP."""

import re
import warnings
from typing import IO, Any

import numpy as np

from dolfinx_acms._base.types import Array
from dolfinx_acms._grids.binary import decoding
from dolfinx_acms._grids.request import Contents, require_few_cells

PICTURE_MARK = re.compile(rb"\x89PNG\r\n\x1a\n|BM.{4}\0{4}", re.DOTALL)
IN_COLOUR = "is in colour; save it in grey levels or with a palette, one for each label"


def read_picture(file: IO[bytes]) -> Contents:
    """Return the grey level or palette index of each pixel, with the top row first."""
    image = open_with_pillow(file, ["PNG", "BMP"])
    with decoding("image"):
        pages = getattr(image, "n_frames", 1)
    require_few_cells(pages * image.width * image.height, "has")
    values = np.empty((pages, image.height, image.width))
    for page, layer in enumerate(values):
        with decoding("image"):
            image.seek(page)
            pixels = np.asarray(image)
        if pixels.ndim == 3 and image.mode not in ("RGB", "RGBA", "LA"):
            raise ValueError(IN_COLOUR)
        if pixels.ndim == 3:
            pixels = grey_levels(pixels, has_alpha=image.mode.endswith("A"))
        layer[...] = pixels != 0 if image.mode == "1" else pixels
    return Contents(values if pages > 1 else values[0], is_image=True)


def open_with_pillow(file: IO[bytes], formats: list[str]) -> Any:
    """Read the header of an image."""
    try:
        from PIL import Image
    except ImportError as error:
        raise ImportError(
            "Reading this image needs Pillow, the extra [images]. Run `pip install pillow`."
        ) from error
    with decoding("image"):
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # our own limit holds
        return Image.open(file, formats=formats)


def grey_levels(pixels: Array, *, has_alpha: bool) -> Array:
    """Return one number for each pixel of a grey picture `[..., channel]`; NaN if transparent."""
    colours = pixels[..., :-1] if has_alpha else pixels
    if (colours != colours[..., :1]).any():
        raise ValueError(IN_COLOUR)
    return np.where(pixels[..., -1] > 0, colours[..., 0], np.nan) if has_alpha else colours[..., 0]
