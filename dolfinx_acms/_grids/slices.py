"""A folder of images, one for each z, in the natural order of their names."""

import re
from collections import Counter
from pathlib import Path

import numpy as np

from dolfinx_acms._base.errors import warn
from dolfinx_acms._grids.images import PICTURE_MARK, read_picture
from dolfinx_acms._grids.request import Contents, require_few_cells, spelled
from dolfinx_acms._grids.tiff import TIFF_MARKS, read_tiff

ENDINGS = {".tif", ".tiff", ".png", ".bmp"}
NUMBER = re.compile(r"([0-9]+)")


def read_slices(folder: Path) -> Contents:
    """Return the stack. Hidden files, and those that are no images, are passed over."""
    paths = sorted(filter(_is_image, folder.iterdir()), key=_natural_order)
    if not paths:
        raise ValueError("is a folder with no TIFF, PNG or BMP slices; name a file")
    _check_names([path.name for path in paths])
    first = _read_slice(paths[0])
    require_few_cells(len(paths) * first.values.size, "has")
    values = np.empty((len(paths), *first.values.shape))
    for path, layer in zip(paths, values, strict=True):
        pixels = _read_slice(path).values
        if pixels.shape != layer.shape:
            raise ValueError(
                f"{path.name} has {spelled(pixels.shape[::-1])} pixels, but {paths[0].name} has "
                f"{spelled(layer.shape[::-1])}; keep the slices of one scan only"
            )
        layer[...] = pixels
    return first._replace(values=values if len(paths) > 1 else values[0])


def _is_image(path: Path) -> bool:
    """Go by the ending too, so that a slice which is damaged is not left out."""
    if path.name.startswith(".") or path.is_dir():
        return False
    if path.suffix.lower() in ENDINGS or not path.is_file():
        return path.suffix.lower() in ENDINGS
    with path.open("rb") as file:
        start = file.read(16)
    return start.startswith(TIFF_MARKS) or bool(PICTURE_MARK.match(start))


def _natural_order(path: Path) -> tuple[list[str | int], str]:
    parts = NUMBER.split(path.name.lower())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], path.name


def _check_names(names: list[str]) -> None:
    """Refuse a stray image, such as a preview, and warn of a slice that seems to be missing."""
    forms = [NUMBER.sub("0", Path(name).stem.lower()) for name in names]
    ((usual, count),) = Counter(forms).most_common(1)
    if count == 1:
        return
    for name, form in zip(names, forms, strict=True):
        if form != usual:
            like = names[forms.index(usual)]
            raise ValueError(f"{name} is not named like {like}; keep the slices of one scan only")
    numbers = [list(map(int, NUMBER.findall(Path(name).stem))) for name in names]
    for column in zip(*numbers, strict=True):
        steps = np.diff(np.array(column, object))
        if (uneven := np.flatnonzero(steps != steps.min())).size:
            before, after = names[uneven[0] : uneven[0] + 2]
            warn(f"The numbers of the slices jump from {before!r} to {after!r}. Is one missing?")
            return


def _read_slice(path: Path) -> Contents:
    try:
        with path.open("rb") as file:
            is_tiff = file.read(4) in TIFF_MARKS
            file.seek(0)
            contents = read_tiff(file, is_slice=True) if is_tiff else read_picture(file)
    except ValueError as error:
        raise ValueError(f"{path.name} {error}") from error.__cause__
    if contents.values.ndim != 2:
        raise ValueError(f"{path.name} is a stack of its own; name that file, or keep slices only")
    return contents
