"""Compilation of the inner loops with Numba.

A compiled function is called a kernel. Most kernels work on one row of pixels at a time, with the
columns in the innermost loop, so that the compiler can use vector instructions. For the same
reason they follow some habits that would be odd in other code:

- Constants are `np.float32`, because a Python float would turn the loop into double precision.
- `x == x` tests that x is not NaN.
- `&`, `|` and conditional expressions take the place of `and`, `or` and `if` statements.
- Results are written into arrays that the caller provides.

Numba's cache does not notice a change in a kernel or a constant that another file uses. Delete
the `*.nbi` files after such an edit.
"""

from collections.abc import Callable
from typing import ParamSpec, TypeVar, cast

import numba
import numpy as np

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

ZERO, ONE = np.float32(0), np.float32(1)


def kernel(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Compile a function with Numba, so that it runs without the interpreter lock.

    The machine code is cached if there is a writable folder. Fast-math stays off, because it would
    let a pixel's result depend on the pixel's place in a tile.
    """
    try:
        compiled = numba.njit(function, nogil=True, error_model="numpy", cache=True)
    except RuntimeError:
        compiled = numba.njit(function, nogil=True, error_model="numpy")
    return cast("Callable[Parameters, Result]", compiled)


@kernel
def clip(value: np.float32, low: np.float32, high: np.float32) -> np.float32:
    """Limit a value to the range from `low` to `high`. NaN becomes `low`."""
    # In this form, each bound compiles to one vector instruction.
    value = value if value > low else low
    return value if value < high else high
