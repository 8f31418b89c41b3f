"""How the runtime compiles its kernels and spreads them over threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from amr_policy._support.compiler import Helper, Kernel

# No "nnan" or "ninf": the kernels rely on infinities, and a NaN must stay visible.
_FAST = {"contract", "nsz", "arcp"}
_REORDERED = _FAST | {"reassoc"}
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": _FAST}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, unless the cache has it."""
    return Kernel(function, _OPTIONS)


def lean_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that neither makes an array nor returns one. It is cheaper to compile and call."""
    return Kernel(function, _OPTIONS | {"_nrt": False})


def inline(function: Callable[..., Any]) -> Any:
    """A helper of kernels, in any file. It cannot make arrays."""
    return Helper(function, _OPTIONS)


def summing(function: Callable[..., Any]) -> Any:
    """Like `inline`, but free to reorder its sums, which lets them vectorise."""
    return Helper(function, _OPTIONS | {"fastmath": _REORDERED})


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
def stack(context: Any, kind: Any, count: Any) -> Any:
    """A pointer to `count` values on the stack; LLVM knows that nothing else overlaps them.

    If `count` is written as a number or a constant, they may live in registers. Otherwise each call
    takes new room until the kernel returns, so make it outside all loops.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        item = context.get_data_type(kind.instance_type)
        if isinstance(count, numba.types.IntegerLiteral):
            pointer = cgutils.alloca_once(builder, item, size=count.literal_value)
        else:
            pointer = builder.alloca(item, size=arguments[1])
        pointer.align = 128
        return pointer

    return numba.types.CPointer(kind.instance_type)(kind, count), generate


@intrinsic
def larger(context: Any, a: Any, b: Any) -> Any:
    """For `x[k] = larger(x[k], y)`, where neither is NaN.

    With `max`, LLVM makes that a masked store, which is many times slower on AMD processors.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = arguments[0].type
        declared = ir.FunctionType(kind, [kind, kind])
        function = builder.module.declare_intrinsic("llvm.maxnum", [kind], declared)
        return builder.call(function, arguments, fastmath=("nnan", "nsz"))

    return a(a, a), generate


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
