"""What the caller asks of a file, what a reader finds in it, and the checks between the two.

A *shape* is `(nx, ny[, nz])`, the reverse of an array's. A reader's error is a `ValueError` of one
line that continues the file's name.
"""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from dolfinx_acms._base.types import Array, Reals
from dolfinx_acms._grids.names import (
    MASK,
    OFF_THE_DIAGONAL,
    SOMETHING_ELSE,
    matching,
    permeabilities,
    warn_of_unapplied,
)

MOST_CELLS = 10**8  # 800 MB of values; SPE10 has 1.1 million cells
MOST_NAMES_SHOWN = 12
ASK_FOR_SHAPE = "give shape, as nx, ny[, nz]"

Shape = tuple[int, ...]


class Contents(NamedTuple):
    """Values `[y, x]` or `[z, y, x]`, and as much of their geometry as the file holds, x first."""

    values: Reals
    spacing: Sequence[float | Reals] = ()  # along each axis: one size, or that of each cell
    origin: Sequence[float] = ()
    others: Sequence[Reals] = ()  # the values along y and z, if `values` are those along x
    is_image: bool = False

    @classmethod
    def of(cls, names: Sequence[str], read: Callable[[str], Reals]) -> "Contents":
        """Read the array of one name, or those for x, y and z. A name may come twice."""
        arrays = {name: read(name) for name in dict.fromkeys(names)}
        return cls(arrays[names[0]], others=[arrays[name] for name in names[1:]])


@dataclass(frozen=True)
class Request:
    """The arguments of `read_grid`, checked."""

    shape: Shape | None
    name: str | None
    spacing: tuple[float, ...] | None
    wanted: Literal["any", "permeability", "mask"] = "any"  # what to look for, with no name

    def choose_all(self, names: Collection[str], kind: str) -> list[str]:
        """Return the name to read, or those of the permeabilities along x, y and z."""
        if self.name is None and self.wanted == "mask" and len(masks := matching(MASK, names)) == 1:
            return masks
        if self.name is None and self.wanted == "permeability":
            if found := permeabilities(names):
                warn_of_unapplied(matching(OFF_THE_DIAGONAL, names))
                return found
            if names and len(matching(SOMETHING_ELSE, names)) == len(names):
                raise ValueError(
                    f"holds no permeability, only {_listed(names)}; to use one as such, give name"
                )
        return [self.choose(names, kind)]

    def choose(self, names: Collection[str], kind: str) -> str:
        """Return the name that was asked for, in any letter case, or else the only one."""
        if not names:
            raise ValueError(f"holds no {kind} with a number for each cell")
        listed = _listed(names)
        if self.name is None:
            if len(names) > 1:
                raise ValueError(f"holds several {kind}s; give name, as one of {listed}")
            return next(iter(names))
        matches = [name for name in names if name == self.name]
        matches = matches or [name for name in names if name.lower() == self.name.lower()]
        if not matches:
            raise ValueError(f"has no {kind} {self.name!r}; give name, as one of {listed}")
        if len(matches) > 1:
            raise ValueError(f"has several {kind}s called {self.name!r}; rename all but one")
        return matches[0]

    def require_no_name(self, kind: str) -> None:
        """Refuse a name for a format that has none, since the file is not the one meant."""
        if self.name is not None:
            raise ValueError(f"is {kind}, in which nothing is called {self.name!r}; leave out name")

    def agreed_shape(self, stated: Shape) -> Shape:
        """Return the shape of a file that states its own. One layer is 2D, unless 3D is asked."""
        require_few_cells(math.prod(stated), "has")
        if min(stated) < 1:
            raise ValueError(f"has no cells: its shape is {spelled(stated)}")
        if self.shape is None:
            wants_3d = self.spacing is not None and len(self.spacing) == 3
            return stated if wants_3d else _without_flat_z(stated)
        if _without_flat_z(self.shape) != _without_flat_z(stated):
            raise ValueError(
                f"has {spelled(stated)} cells, not {spelled(self.shape)}; leave out shape"
            )
        return self.shape

    def arranged(self, array: Array) -> Reals:
        """Return an array `[y, x]` or `[z, y, x]` as floats. A vector takes the shape asked for."""
        is_vector = array.size == max(array.shape)
        if array.ndim == 1 or (is_vector and self.shape is not None):
            return in_shape(array.ravel(), self.shape)
        if self.shape is None:
            return array.astype(np.float64, copy=False)
        return in_shape(array.ravel(), self.agreed_shape(array.shape[::-1]))


def in_shape(values: Array, shape: Shape | None) -> Reals:
    """Return a list of values, in which x runs fastest, as an array `[y, x]` or `[z, y, x]`."""
    return values.astype(np.float64, copy=False).reshape(require_count(len(values), shape)[::-1])


def require_count(count: int, shape: Shape | None) -> Shape:
    """Return a shape that is known, and has this many cells."""
    if shape is None:
        raise ValueError(f"has {count} values, but not their shape; {ASK_FOR_SHAPE}")
    if count != math.prod(shape):
        raise ValueError(
            f"has {count} values, but {spelled(shape)} cells need {math.prod(shape)}; "
            "check the shape, and that the file is whole"
        )
    return shape


def require_few_cells(count: int, subject: str) -> None:
    """Refuse more cells than the limit. Call it before they are allocated."""
    if count > MOST_CELLS:
        raise ValueError(
            f"{subject} {count:,} cells, above the limit of {MOST_CELLS:,}; use a part of the "
            "model, or a coarser one"
        )


def spelled(shape: Shape) -> str:
    """Return a shape as in "20 x 40"."""
    return " x ".join(map(str, shape))


def _listed(names: Collection[str]) -> str:
    shown = ", ".join(name[:40] for name in list(names)[:MOST_NAMES_SHOWN])
    return shown + ", ..." * (len(names) > MOST_NAMES_SHOWN)


def _without_flat_z(shape: Shape) -> Shape:
    return shape[:2] if shape[2:] == (1,) else shape
