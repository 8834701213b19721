"""The Numba settings that all kernels share, and the three ways in which one is compiled.

Numba compiles a function anew into each of its callers. That is what a small `inner` one wants.
A large one with many callers is a `routine`: it is compiled once, and called by name.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import llvmlite.binding
import numba
import numpy as np
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.typing.templates import ConcreteTemplate, infer_global
from numba.extending import lower_builtin

from dolfinx_acms._kernels.disk_cache import cache_on_disk

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorize. NaN and inf keep their meaning.
_OPTIONS = {
    "fastmath": {"contract", "reassoc", "nsz"},
    "error_model": "numpy",
    "nogil": True,
    "no_cfunc_wrapper": True,
}

# The types of a routine's arguments. A block is a part of a row-major matrix.
BLOCK = numba.float64[:, :]
MATRIX = numba.float64[:, ::1]
VECTOR = numba.float64[::1]

# Marks an index as not negative. Numba's test for negative ones keeps loops scalar.
unsigned = cast(Callable[[Any], int], np.uint64)

_unlinked: list[Callable[[], None]] = []  # a step for each routine, after those that it calls


def _link_routines() -> None:
    """Make all routines known by name, as they must be before a caller is compiled or loaded."""
    with global_compiler_lock:
        while _unlinked:
            _unlinked[0]()
            del _unlinked[0]


def _dispatcher(function: Callable[..., Any], **options: bool) -> Any:
    dispatcher = numba.njit(**_OPTIONS, **options)(function)
    cache_on_disk(dispatcher)
    return dispatcher


def kernel(function: _Function) -> _Function:
    """Compile a function on first use, and cache it on disk where a folder is writable."""
    dispatcher = _dispatcher(function)
    load_or_compile = dispatcher.compile

    def after_routines(signature: Any) -> Any:
        _link_routines()
        return load_or_compile(signature)

    dispatcher.compile = after_routines
    return cast(_Function, dispatcher)


def inner(function: _Function) -> _Function:
    """Do the same for a function that only kernels call. It cannot allocate an array."""
    dispatcher = _dispatcher(function, no_cpython_wrapper=True, _nrt=False)
    load_or_compile = dispatcher.compile
    # Numba would compile one version for each constant that is passed.
    dispatcher.compile = lambda kinds: load_or_compile(tuple(map(numba.types.unliteral, kinds)))
    return cast(_Function, dispatcher)


def routine(result: Any, *arguments: Any) -> Callable[[_Function], _Function]:
    """Do the same for a function of these types. It cannot allocate an array or call a kernel."""
    signature = result(*arguments)

    def decorate(function: _Function) -> _Function:
        dispatcher = _dispatcher(function, _nrt=False)
        symbol = f"{function.__module__}.{function.__name__}"

        def link() -> None:
            dispatcher.compile(signature)
            dispatcher.disable_compile()
            compiled = dispatcher.overloads[signature.args]
            address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
            llvmlite.binding.add_symbol(symbol, address)

        @functools.wraps(function)
        def from_python(*values: Any) -> Any:
            if _unlinked:
                _link_routines()
            return dispatcher(*values)

        def from_kernel(context: Any, builder: Any, _: Any, values: Any) -> Any:
            prototype = context.call_conv.get_function_type(result, arguments)
            callee = cgutils.get_or_insert_function(builder.module, prototype, symbol)
            return context.call_conv.call_function(builder, callee, result, arguments, values)[1]

        _unlinked.append(link)
        template = type(symbol, (ConcreteTemplate,), {"key": from_python, "cases": [signature]})
        infer_global(from_python, numba.types.Function(template))
        lower_builtin(from_python, *arguments)(from_kernel)
        return cast(_Function, from_python)

    return decorate
