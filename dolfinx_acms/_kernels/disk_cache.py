"""Numba's disk cache, made safe against upgrades, many ranks and a full disk.

Numba checks only the file that defines a kernel, though the compiled code holds all that it calls.
It takes no lock, and it writes an index before the data to which that points.
"""

import fcntl
import functools
import hashlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import caching
from numba.core.compiler_lock import global_compiler_lock


@functools.cache
def _fingerprint(folder: Path) -> str:
    """Return a digest of all the kernels in a folder, and of their compiler."""
    digest = hashlib.sha256(numba.__version__.encode())
    for source in sorted(folder.glob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()


class _LabelledFiles(caching.IndexDataCacheFile):  # type: ignore[misc]
    """An index and data files, of which each says what it holds. A damaged one counts as absent."""

    def save(self, key: Any, data: Any) -> None:
        super().save(key, (self._source_stamp, key, data))

    def load(self, key: Any) -> Any:
        with suppress(Exception):  # unpickling can raise anything
            stamp, saved_key, data = super().load(key)
            if (stamp, saved_key) == (self._source_stamp, key):
                return data
        return None

    def _load_index(self) -> dict[Any, str]:
        with suppress(Exception):
            return super()._load_index()
        return {}


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    """The cache of one kernel."""

    _is_locked = False  # by this process
    _is_writable = True  # so far

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        fingerprint = _fingerprint(Path(function.__code__.co_filename).parent)
        self._cache_file = _LabelledFiles(self.cache_path, self._impl.filename_base, fingerprint)

    def holds(self, signature: Any, context: Any) -> bool:
        """Tell whether the index lists the kernel for these types."""
        return self._index_key(signature, context.codegen()) in self._cache_file._load_index()

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except OSError:
            _Cache._is_writable = False

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Wait until no other process compiles into this folder, if it can be locked."""
        # Kernels compile those that they call. And if nothing is saved, waiting gains nothing.
        if _Cache._is_locked or not _Cache._is_writable:
            yield
            return
        with ExitStack() as files:
            with suppress(OSError):
                lock = files.enter_context(Path(self.cache_path, "compiling.lock").open("a"))
                fcntl.flock(lock, fcntl.LOCK_EX)
            _Cache._is_locked = True
            try:
                yield
            finally:
                _Cache._is_locked = False


def cache_on_disk(dispatcher: Any) -> None:
    """Give a Numba function the cache, if a folder for it is writable."""
    try:
        cache = _Cache(dispatcher.py_func)
    except RuntimeError:
        return
    load_or_compile = dispatcher.compile

    def in_turn(signature: Any) -> Any:
        with global_compiler_lock:
            if cache.holds(signature, dispatcher.targetctx):
                return load_or_compile(signature)
            with cache.turn():  # a rank that has waited finds the kernel in the cache
                return load_or_compile(signature)

    dispatcher._cache = cache
    dispatcher.compile = in_turn
