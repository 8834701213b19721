"""PETSc objects that are destroyed at a known point: Python's collector is not collective."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def temporary(petsc_object: Any) -> Iterator[Any]:
    """Destroy a PETSc or SLEPc object at the end of a `with` block."""
    try:
        yield petsc_object
    finally:
        petsc_object.destroy()
