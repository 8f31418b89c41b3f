"""How the runtime compiles its kernels and spreads them over threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from amr_policy._support.kernel_cache import KernelCache

# No "nnan" or "ninf": the kernels rely on infinities, and a NaN must stay visible.
_FAST = {"contract", "nsz", "arcp"}
_REORDERED = _FAST | {"reassoc"}
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": _FAST}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, unless a `KernelCache` has it."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    dispatcher._cache = KernelCache(dispatcher)
    return dispatcher


def inline(function: Callable[..., Any]) -> Any:
    """A helper of kernels, in any file."""
    return numba.njit(forceinline=True, _nrt=False, **_OPTIONS)(function)


def summing(function: Callable[..., Any]) -> Any:
    """Like `inline`, but free to reorder its sums, which lets them vectorise."""
    return numba.njit(forceinline=True, _nrt=False, **_OPTIONS | {"fastmath": _REORDERED})(function)


def sized(length: int) -> tuple[int, ...]:
    """A kernel argument whose `len` is a compile-time constant, so that loops over it unroll."""
    return (0,) * length


@intrinsic
def scratch(context: Any, rows: Any, columns: Any) -> Any:
    """A pointer to len(rows) * len(columns) doubles on the stack, which LLVM keeps in registers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        double = context.get_data_type(numba.float64)
        pointer = cgutils.alloca_once(builder, double, size=len(rows) * len(columns))
        pointer.align = 64
        return pointer

    return numba.types.CPointer(numba.float64)(rows, columns), generate


@intrinsic(prefer_literal=True)
def single_scratch(context: Any, size: Any) -> Any:
    """A pointer to `size` floats on the stack; LLVM knows that nothing else overlaps them."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        single = context.get_data_type(numba.float32)
        pointer = cgutils.alloca_once(builder, single, size=size.literal_value)
        pointer.align = 64
        return pointer

    return numba.types.CPointer(numba.float32)(size), generate


def _extremum(name: str) -> Any:
    @intrinsic
    def choose(context: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            kind = arguments[0].type
            declared = ir.FunctionType(kind, [kind, kind])
            function = builder.module.declare_intrinsic(name, [kind], declared)
            return builder.call(function, arguments, fastmath=("nnan", "nsz"))

        return a(a, a), generate

    return choose


# For `x[k] = larger(x[k], y)`, where neither is NaN. With `max`, LLVM makes that a masked store,
# which is many times slower on AMD processors.
larger, smaller = _extremum("llvm.maxnum"), _extremum("llvm.minnum")


def in_chunks(work: Callable[[int, int], object], count: int, chunk: int, threads: int) -> None:
    """Call `work(start, stop)` over `range(count)`. No thread outlives the call."""
    starts = range(0, count, chunk)

    def run(start: int) -> None:
        work(start, min(start + chunk, count))

    if threads == 1 or len(starts) <= 1:
        for start in starts:
            run(start)
    else:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(run, starts))
