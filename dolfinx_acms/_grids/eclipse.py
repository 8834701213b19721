"""Eclipse decks, GRDECL and include files: an array, its active cells, and their sizes."""

import math
from pathlib import Path

import numpy as np

from dolfinx_acms._base.errors import warn
from dolfinx_acms._base.types import Mask, Reals
from dolfinx_acms._grids.edits import Edit, Runs, edits_of, in_3d, outcome, without_repeats
from dolfinx_acms._grids.includes import keywords_of_deck
from dolfinx_acms._grids.keywords import PROPERTY, Keyword
from dolfinx_acms._grids.names import warn_of_unapplied
from dolfinx_acms._grids.request import Contents, Request, Shape
from dolfinx_acms._grids.words import COUNT

GEOMETRY = {"DX", "DY", "DZ", "DXV", "DYV", "DZV", "TOPS"}
CORNER_POINTS = {"COORD", "ZCORN"}
# What changes a simulator's flow and is not applied: factors unless they are 1, and others always.
FACTORS = {"MULTX", "MULTY", "MULTZ", "MULTX-", "MULTY-", "MULTZ-", "NTG"}
NOT_APPLIED = {
    *("MULTFLT", "MULTREGT", "TRANX", "TRANY", "TRANZ", "NNC", "EDITNNC", "EDITNNCR", "PINCH"),
    *("MINPV", "MINPORV", "MINPVV", "DUALPORO", "DUALPERM"),
    *("CARFIN", "RADFIN", "RADFIN4", "RADIAL", "COARSEN", "AQUNUM", "GDFILE", "IMPORT"),
}


def read_eclipse(lines: list[str], path: Path, request: Request) -> Contents:
    """Return an array, with NaN in the cells that ACTNUM switches off."""
    keywords = keywords_of_deck(lines, path)
    stated = _stated_shape(keywords)
    shape = request.agreed_shape(stated) if stated else request.shape
    edits = list(edits_of(keywords, shape))
    arrays = list(dict.fromkeys(edit.target for edit in edits))
    given = {keyword.name for keyword in keywords}.union(arrays)
    if (request.name or "").upper() in CORNER_POINTS or (not arrays and "ZCORN" in given):
        raise ValueError("corner-point geometry is not read; read a property, such as PERMX")

    names = request.choose_all(
        arrays if request.name else _choices(edits, shape, request), "keyword"
    )
    # Before the values are held, since these take as much memory for a moment.
    sizes = [] if request.spacing or not shape else _cell_sizes(edits, shape, given)
    is_active = _is_above_zero(edits, "ACTNUM", shape) if "ACTNUM" in given else np.array(True)
    if shape and names[0].startswith("PERM"):
        _warn_of_what_is_not_applied(edits, shape, given, is_active)
    contents = Contents.of(names, lambda name: _values(edits, name, shape, is_active))
    return contents._replace(spacing=sizes)


def _stated_shape(keywords: list[Keyword]) -> Shape:
    shapes = set()
    for name, place, records in keywords:
        if name in ("SPECGRID", "DIMENS"):
            counts = without_repeats(records[0].words[:3])[:3] if records else []
            if len(counts) < 3 or not all(map(COUNT.fullmatch, counts)):
                raise ValueError(f"{place}: {name} must start with nx, ny and nz; mend it")
            shapes.add(tuple(map(int, counts)))
    if len(shapes) > 1:
        raise ValueError("states several shapes; keep one SPECGRID or DIMENS")
    return shapes.pop() if shapes else ()


def _choices(edits: list[Edit], shape: Shape | None, request: Request) -> list[str]:
    """Return the keywords to choose from without a name: those that look like properties."""

    def fills_the_grid(edit: Edit) -> bool:
        if isinstance(edit.operand, Runs):
            return shape is None or edit.operand.counts.sum() == math.prod(shape)
        return edit.sets_all and not isinstance(edit.operand, ValueError)

    masks = [edit for edit in edits if edit.target == "ACTNUM"]
    others = [edit for edit in edits if edit.target not in GEOMETRY | {"ACTNUM"}]
    likely = [edit for edit in others if PROPERTY.fullmatch(edit.target) or fills_the_grid(edit)]
    chosen = masks if masks and request.wanted == "mask" else likely or others or masks
    return list(dict.fromkeys(edit.target for edit in chosen))


def _values(edits: list[Edit], name: str, shape: Shape | None, is_active: Mask) -> Reals:
    values, has_gaps = outcome(edits, name, shape)
    if has_gaps and (gaps := np.isnan(values) & is_active).any():
        k, j, i = np.add(np.unravel_index(gaps.argmax(), gaps.shape), 1)
        raise ValueError(f"{name} has no value in the cell {i} {j} {k}; give each active cell one")
    values = np.require(values, requirements=["C", "W"])
    if name != "ACTNUM":
        np.copyto(values, np.nan, where=~is_active)
    return values.reshape((shape or ())[::-1])


def _is_above_zero(edits: list[Edit], name: str, shape: Shape | None) -> Mask:
    return ~(outcome(edits, name, shape)[0] <= 0)


def _cell_sizes(edits: list[Edit], shape: Shape, given: set[str]) -> list[Reals]:
    """Return the sizes of the cells along each axis, unless the cells do not line up."""
    if given & CORNER_POINTS:
        warn("Corner-point geometry is not read: the cells are unit boxes. Give spacing.")
    sizes = []
    for axis, name in enumerate(["DX", "DY", "DZ"][: len(shape)]):
        try:
            sizes.append(_sizes_along(edits, name, axis, shape, given))
        except ValueError as error:
            warn(
                f"{name} is not one size for each slice across {'xyz'[axis]} ({error}), so the "
                "cells are unit boxes. Give spacing."
            )
            return []
    return sizes


def _sizes_along(edits: list[Edit], name: str, axis: int, shape: Shape, given: set[str]) -> Reals:
    if name in given:
        in_cells = outcome(edits, name, shape)[0]
        across = tuple({0, 1, 2} - {2 - axis})
        sizes = in_cells.min(axis=across)
        if not np.allclose(sizes, in_cells.max(axis=across), rtol=1e-6, atol=0):
            raise ValueError("the cells do not line up")
    elif f"{name}V" in given:
        vectors = [edit._replace(box=None) for edit in edits]
        sizes = outcome(vectors, f"{name}V", (shape[axis], 1))[0].ravel()
    else:
        sizes = np.ones(1)
    if not ((sizes > 0) & np.isfinite(sizes)).all():
        raise ValueError("some are not above zero")
    return sizes


def _warn_of_what_is_not_applied(
    edits: list[Edit], shape: Shape, given: set[str], is_active: Mask
) -> None:
    names = given & NOT_APPLIED
    names |= {edit.target for edit in edits if edit.target in FACTORS and not _keeps_ones(edit)}
    if "TOPS" in given and _dips(edits, shape):
        names.add("TOPS that are not level")
    for name in given & {"PORO", "PORV", "MULTPV"}:
        if _closes_cells(edits, name, shape, is_active):
            names.add(f"{name} of 0")
    warn_of_unapplied(names)


def _keeps_ones(edit: Edit) -> bool:
    values = edit.operand.values if isinstance(edit.operand, Runs) else edit.operand
    return bool(np.all(values == (0 if edit.operation == "ADD" else 1)))


def _dips(edits: list[Edit], shape: Shape) -> bool:
    """Tell whether the top layer is given more than one depth."""
    depths: set[object] = set()
    for edit in edits:
        if edit.target == "TOPS" and (edit.box is None or edit.box[4] == 1):
            if isinstance(edit.operand, Runs):
                starts = edit.operand.counts.cumsum() - edit.operand.counts
                depths.update(edit.operand.values[starts < math.prod(in_3d(shape)[:2])])
            else:
                depths.add(edit.operand)
    return len(depths) > 1


def _closes_cells(edits: list[Edit], name: str, shape: Shape, is_active: Mask) -> bool:
    """Tell whether an active cell has no pores, for which a simulator drops it."""
    try:
        return bool((is_active & ~_is_above_zero(edits, name, shape)).any())
    except ValueError:  # the array is not the one that was asked for
        return False
