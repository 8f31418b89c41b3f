"""SIMD vectors for kernels, which work on WIDTH elements at once, one in each lane.

A value of type `Lanes` is WIDTH doubles. It has + - * / **, `min`, `max` and `math.sqrt`, and a
number stands for itself in every lane. So a kernel reads as if it were written for one element, and
its loops over terms and degrees may have any length at run time: none of them has to vectorise.
"""

import math
import operator
from functools import partial
from typing import Any

import numba
from llvmlite import ir
from numba import extending
from numba.core import cgutils, types
from numba.core.typeconv import Conversion
from numba.core.typing import templates
from numba.extending import intrinsic

WIDTH = 8
_ROWS = numba.types.CPointer(types.uint64)


def _vector() -> Any:
    return ir.VectorType(ir.DoubleType(), WIDTH)


class _LanesType(types.Type):
    """All its machine code is made in this class, where a kernel's `fingerprint` finds it."""

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, types.Integer | types.Float) else None

    def unify(self, context: Any, other: Any) -> Any:
        return self if self.can_convert_from(context, other) else None

    def spread(self, context: Any, builder: Any, kind: Any, _: Any, value: Any) -> Any:
        number = context.cast(builder, value, kind, types.float64)
        first = builder.insert_element(_vector()(ir.Undefined), number, cgutils.int32_t(0))
        return builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, WIDTH)(None))

    def compute(self, name: str, context: Any, builder: Any, _: Any, values: Any) -> Any:
        if name in ("<", ">"):  # as in Python, the first unless the second is beyond it
            return builder.select(builder.fcmp_ordered(name, *values[::-1]), *values[::-1])
        if not name.startswith("llvm."):
            return getattr(builder, name)(*values)
        declared = ir.FunctionType(_vector(), [_vector()] * len(values))
        function = cgutils.get_or_insert_function(builder.module, declared, f"{name}.v{WIDTH}f64")
        return builder.call(function, values)

    def register(self) -> None:
        model = partial(extending.models.PrimitiveModel, be_type=_vector())
        extending.register_model(type(self))(model)
        extending.lower_cast(types.Number, type(self))(self.spread)
        for name, count, functions in (
            ("fadd", 2, [operator.add, operator.iadd]),
            ("fsub", 2, [operator.sub, operator.isub]),
            ("fmul", 2, [operator.mul, operator.imul]),
            ("fdiv", 2, [operator.truediv, operator.itruediv]),
            ("llvm.pow", 2, [operator.pow]),
            ("llvm.sqrt", 1, [math.sqrt]),
            ("<", 2, [min]),
            (">", 2, [max]),
        ):
            for function in functions:
                self._define(function, name, count)

    def _define(self, function: Any, name: str, count: int) -> None:
        def generic(_: Any, arguments: Any, keywords: Any) -> Any:
            fits = all(each == self or self.can_convert_from(None, each) for each in arguments)
            if fits and self in arguments and len(arguments) == count:
                return self(*[self] * count)

        def generate(*arguments: Any) -> Any:
            return self.compute(name, *arguments)

        template = type(f"Lanes_{name}", (templates.AbstractTemplate,), {"generic": generic})
        templates.infer_global(function)(template)
        extending.lower_builtin(function, *[type(self)] * count)(generate)


Lanes = _LanesType("Lanes")
Lanes.register()


@intrinsic
def if_positive(context: Any, x: Any, then: Any, otherwise: Any) -> Any:
    """`then if x > 0 else otherwise`, in each lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", values[0], _vector()(None)), *values[1:])

    return Lanes(Lanes, Lanes, Lanes), generate


def _addresses(context: Any, builder: Any, kind: Any, array: Any, rows: Any, column: Any) -> Any:
    parts = context.make_array(kind)(context, builder, array)
    first, step = builder.gep(parts.data, [column]), column.type(1)
    for length in cgutils.unpack_tuple(builder, parts.shape)[1:]:
        step = builder.mul(step, length)
    for lane in map(cgutils.int32_t, range(WIDTH)):
        row = builder.load(builder.gep(rows, [lane]))
        yield lane, builder.gep(first, [builder.mul(row, step)])


@intrinsic
def gather(context: Any, array: Any, rows: Any, column: Any) -> Any:
    """`array[rows[lane]].flat[column]` of C-ordered doubles. `rows` is a `stack` of np.uint64."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = _vector()(ir.Undefined)
        for lane, address in _addresses(context, builder, array, *values):
            result = builder.insert_element(result, builder.load(address), lane)
        return result

    if array.layout == "C" and array.dtype == types.float64:
        return Lanes(array, _ROWS, types.intp), generate


@intrinsic
def scatter(context: Any, array: Any, rows: Any, column: Any, value: Any) -> Any:
    """The reverse of `gather`, into doubles or floats."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        stored = ir.VectorType(context.get_data_type(array.dtype), WIDTH)
        vector = values[3] if array.dtype == types.float64 else builder.fptrunc(values[3], stored)
        for lane, address in _addresses(context, builder, array, *values[:3]):
            builder.store(builder.extract_element(vector, lane), address)
        return context.get_dummy_value()

    if array.layout == "C" and array.mutable and isinstance(array.dtype, types.Float):
        return types.none(array, _ROWS, types.intp, Lanes), generate
