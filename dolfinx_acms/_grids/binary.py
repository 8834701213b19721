"""What the readers of binary files share: the libraries' errors, and the arrays that will do."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from dolfinx_acms._grids.request import require_few_cells


@contextmanager
def decoding(kind: str) -> Iterator[None]:
    """Run a library's decoder, which has errors and warnings of many types for a damaged file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            yield
    except Exception as error:
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        raise ValueError(f"is a damaged or unsupported {kind} ({cause}); save it again") from error


def is_real(dtype: np.dtype[Any]) -> bool:
    """Tell whether a type converts to floats."""
    return dtype.kind in "biuf"


def require_grid(shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    """Refuse an array that is no grid, or too large. Its header is enough to tell."""
    if not is_real(dtype) or len(shape) not in (1, 2, 3) or min(shape) < 1:
        held = "objects" if dtype.hasobject else dtype
        raise ValueError(f"holds {held} of shape {shape}; give real numbers [y, x] or [z, y, x]")
    require_few_cells(math.prod(shape), "has")
