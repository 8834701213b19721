"""The package's exception, and its way to warn."""

import contextlib
import functools
import inspect
import logging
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
    if not _are_warnings_swallowed():
        warnings.warn(message, stacklevel=level)
        return
    logging.captureWarnings(False)
    try:
        warnings.warn(message, stacklevel=level)
    finally:
        logging.captureWarnings(True)


def printable(text: str) -> str:
    """Spell out line breaks and a terminal's escapes, which a file's text may bring along."""
    return "".join(mark if mark.isprintable() else ascii(mark)[1:-1] for mark in text)


def _are_warnings_swallowed() -> bool:
    """Tell whether warnings go to a log that nobody reads, as they do once FFCx 0.9 is imported."""
    handlers = logging.getLogger("py.warnings").handlers + logging.root.handlers
    is_captured = getattr(warnings.showwarning, "__module__", None) == "logging"
    return is_captured and all(isinstance(each, logging.NullHandler) for each in handlers)
