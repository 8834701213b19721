"""The package's exception, and its way to warn."""

import contextlib
import functools
import inspect
import os
import warnings

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_INTERNAL_FILES = (_PACKAGE, contextlib.__file__, functools.__file__)


class ConvergenceError(RuntimeError):
    """A tolerance was not reached, or a PETSc or SLEPc solver failed."""


def warn(message: str) -> None:
    """Issue a `UserWarning` that points at the line which called into the package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_INTERNAL_FILES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
