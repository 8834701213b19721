"""The Numba settings that all kernels share."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from dolfinx_acms._kernels.disk_cache import cache_on_disk

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorize. NaN and inf keep their meaning.
_OPTIONS = {"fastmath": {"contract", "reassoc", "nsz"}, "error_model": "numpy"}


def kernel(function: _Function) -> _Function:
    """Compile a function on first use, and cache it on disk where a folder is writable."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    if dispatcher is not function:  # as it is under NUMBA_DISABLE_JIT
        cache_on_disk(dispatcher)
    return cast(_Function, dispatcher)


def unsigned(index: Any) -> int:
    """Mark an index as not negative. Numba's test for negative ones keeps loops scalar."""
    return int(index)


@numba.extending.overload(unsigned, inline="always")
def _compiled_unsigned(index):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    return lambda index: numba.uint64(index)  # Numba wants both signatures alike
