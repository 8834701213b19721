"""In-place matrix products for kernels, through the BLAS that SciPy ships.

`np.dot` in Numba neither accumulates nor takes a strided block. The routines are linked by name,
not by address, which lets Numba cache the kernels that call them.
"""

from typing import Any

import llvmlite.binding
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from dolfinx_acms._base.types import Reals
from dolfinx_acms._kernels.disk_cache import blas_integer_bits
from dolfinx_acms._kernels.jit import kernel

_INTEGER = types.Integer.from_bitwidth(blas_integer_bits())


def _fortran_routine(name: str) -> Any:
    """Return a function that passes a tuple of numbers and arrays to a routine by reference."""
    symbol = f"dolfinx_acms_{name}"
    address = get_cython_function_address("scipy.linalg.cython_blas", name)
    llvmlite.binding.add_symbol(symbol, address)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointers = []
        for kind, value in zip(
            signature.args[0], cgutils.unpack_tuple(builder, values[0]), strict=True
        ):
            if isinstance(kind, types.Array):
                pointer = context.make_array(kind)(context, builder, value).data
            elif isinstance(kind, types.Integer):
                integer = context.cast(builder, value, kind, _INTEGER)
                pointer = cgutils.alloca_once_value(builder, integer)
            else:
                pointer = cgutils.alloca_once_value(builder, value)
            pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), pointers)

    return intrinsic(lambda _context, arguments: (types.void(arguments), generate))


_dgemm = _fortran_routine("dgemm")
_dsyrk = _fortran_routine("dsyrk")
_N, _T, _L = b"NTL"  # not transposed, transposed, lower


@kernel
def _stride(a: Reals) -> int:
    return max(a.strides[0] // 8, a.shape[1], 1)


@kernel
def add_product(c: Reals, scale: float, a: Reals, b: Reals) -> None:
    """Compute c += scale a b, on blocks of row-major matrices."""
    m, n = c.shape
    _dgemm((_N, _N, n, m, len(b), scale, b, _stride(b), a, _stride(a), 1.0, c, _stride(c)))


@kernel
def subtract_transposed_product(c: Reals, a: Reals, b: Reals) -> None:
    """Compute c -= a' b, on blocks of row-major matrices."""
    m, n = c.shape
    _dgemm((_N, _T, n, m, len(b), -1.0, b, _stride(b), a, _stride(a), 1.0, c, _stride(c)))


@kernel
def subtract_gram(c: Reals, a: Reals) -> None:
    """Compute the upper triangle of c -= a' a, on blocks of row-major matrices."""
    _dsyrk((_L, _N, len(c), len(a), -1.0, a, _stride(a), 1.0, c, _stride(c)))
