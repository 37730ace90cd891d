"""SciPy's BLAS and LAPACK, callable on blocks of flat column-major arrays from cached kernels."""

from collections.abc import Callable
from typing import cast

import numpy as np
from llvmlite.binding import add_symbol
from numba import types
from numba.extending import get_cython_function_address

from pyro_cg.compiled import kernel


def _bind(library: str, name: str, num_arguments: int) -> Callable[..., None]:
    # A kernel that calls a named symbol can be cached; one that holds an address cannot.
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    add_symbol(f"pyro_cg_{name}", address)
    signature = types.void(*[types.intp] * num_arguments)
    return cast(Callable[..., None], types.ExternalFunction(f"pyro_cg_{name}", signature))


_potrf, _trsm, _syrk = (
    _bind("lapack", "dpotrf", 5),
    _bind("blas", "dtrsm", 11),
    _bind("blas", "dsyrk", 10),
)


def workspace() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fortran takes every argument by reference: room for integers, the letters and the signs."""
    return np.zeros(5, np.int32), np.frombuffer(b"LRTN", np.uint8).copy(), np.array([1.0, -1.0])


@kernel()
def factor_columns(work: tuple, block: int, width: int, rows: int, stride: int) -> bool:
    """Cholesky-factorise the square at the address `block`, and solve the `rows` below it."""
    integers, letters, signs = work
    integers[0], integers[1], integers[2], integers[3] = width, rows, stride, 0
    n, c, one = (
        np.intp(integers.ctypes.data),
        np.intp(letters.ctypes.data),
        np.intp(signs.ctypes.data),
    )
    if width:
        _potrf(c, n, block, n + 8, n + 12)
    if width and rows and not integers[3]:
        _trsm(c + 1, c, c + 2, c + 3, n + 4, n, one, block, n + 8, block + 8 * width, n + 8)
    return not integers[3]


@kernel()
def add_outer(
    work: tuple,
    sign: int,
    block: int,
    width: int,
    rows: int,
    stride: int,
    out: int,
    out_stride: int,
) -> None:
    """Add sign * B Bᵀ to the lower triangle at the address `out`; B is rows x width."""
    integers, letters, signs = work
    integers[0], integers[1], integers[2], integers[4] = width, rows, stride, out_stride
    n, c, one = (
        np.intp(integers.ctypes.data),
        np.intp(letters.ctypes.data),
        np.intp(signs.ctypes.data),
    )
    if width and rows:
        _syrk(c, c + 3, n + 4, n, one if sign > 0 else one + 8, block, n + 8, one, out, n + 16)
