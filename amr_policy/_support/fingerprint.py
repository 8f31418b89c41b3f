"""A digest of everything that decides a kernel's machine code.

numba freezes into a kernel the helpers that it calls and the constants that it reads, from whatever
file. So the digest follows the names in the bytecode, as the compiler does. It leaves out paths,
line numbers, comments and docstrings: installs share the kernels that they have in common.
"""

import dis
import hashlib
import sys
from collections.abc import Iterator
from functools import cache
from types import CodeType, FunctionType, ModuleType
from typing import Any
from weakref import WeakKeyDictionary

import llvmlite
import numba
import numpy as np
from numba.core import config, types
from numba.core.dispatcher import Dispatcher
from numba.core.extending import _Intrinsic

# What comes from these is told by its name, together with the versions in `toolchain`.
_VERSIONED = {"numba", "llvmlite", "numpy", *sys.stdlib_module_names}
_PLAIN = type(None), type(...), bool, int, float, complex, str, bytes, range, slice
_UNRELATED_SETTINGS = "CACHE", "CUDA", "THREAD"

_first_seen: WeakKeyDictionary[Dispatcher, str] = WeakKeyDictionary()


class Untraceable(Exception):
    """No digest can stand for this kernel, so it must not be cached."""


def fingerprint(value: Any) -> str:
    """Of a kernel, a numba type, a constant, or a tuple of those."""
    return _digest(_describe(value, ()))


def toolchain(context: Any) -> tuple[Any, ...]:
    """The versions, the processor and numba's settings."""
    versions = numba.__version__, llvmlite.__version__, np.__version__, *sys.version_info
    settings = {
        name: repr(value)
        for name, value in vars(config).items()
        if name.isupper() and not any(word in name for word in _UNRELATED_SETTINGS)
    }
    interpreter = sys.implementation.cache_tag, getattr(sys, "abiflags", "")
    return versions, interpreter, context.codegen().magic_tuple(), settings


def _digest(description: Any) -> str:
    return hashlib.sha256(repr(description).encode()).hexdigest()


def _describe(value: Any, callers: tuple[Any, ...]) -> Any:
    """As nested strings and numbers. `callers` are the functions that led here."""

    def each(values: Any) -> list[Any]:
        return [_describe(item, callers) for item in values]

    if type(value) in _PLAIN:
        return repr(value)
    if isinstance(value, np.ndarray | np.generic):
        layout = value.dtype.descr, value.shape, value.strides
        return type(value).__name__, layout, hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, tuple | list):
        return _describe(type(value), callers), each(value)
    if isinstance(value, set | frozenset):
        return "set", sorted(map(repr, each(value)))
    if isinstance(value, dict):
        return "dict", sorted(map(repr, each(value.items())))
    if isinstance(value, numba.types.BaseTuple):  # a named tuple's type does not print its fields
        return str(value), each([getattr(value, "instance_class", None), *value.types])
    if isinstance(value, types.Dispatcher):
        return _describe(value.dispatcher, callers)
    if isinstance(value, types.Type | np.dtype):
        return _describe(type(value), callers), str(value)
    if isinstance(value, Dispatcher):
        return _compiled(value, callers)
    if isinstance(value, _Intrinsic):
        return "intrinsic", each([value._defn, value._prefer_literal])
    if isinstance(value, type) and hasattr(value, "_fields"):
        defaults = getattr(value, "_field_defaults", None)
        return value.__module__, value.__qualname__, value._fields, _describe(defaults, callers)
    if name := _versioned_name(value):
        return name
    if isinstance(value, FunctionType):
        return _function(value, callers)
    if isinstance(value, type):
        return _class(value, callers)
    raise Untraceable(f"it reads a {type(value).__name__}")


def _versioned_name(value: Any) -> str | None:
    if isinstance(value, ModuleType):
        name = value.__name__
    elif isinstance(value, np.ufunc):
        name = f"numpy.{value.__name__}"
    elif callable(value):
        name = f"{getattr(value, '__module__', '')}.{getattr(value, '__qualname__', '')}"
    else:
        return None
    return name if name.partition(".")[0] in _VERSIONED and not name.endswith(".") else None


def _compiled(dispatcher: Any, callers: tuple[Any, ...]) -> Any:
    if dispatcher.py_func in callers:
        return "recursion", callers[::-1].index(dispatcher.py_func)
    parts = dispatcher.py_func, dispatcher.targetoptions, dispatcher.locals
    digest = _digest(_describe((*parts, dispatcher._compiler.pipeline_class), callers))
    # A helper that this process has compiled keeps the constants that it read then.
    if _first_seen.setdefault(dispatcher, digest) != digest:
        raise Untraceable(
            f"a constant of {dispatcher.__name__} has changed since it was first used"
        )
    return digest


def _function(function: Any, callers: tuple[Any, ...]) -> Any:
    if function in callers:
        return "recursion", callers[::-1].index(function)
    code, scope = function.__code__, function.__globals__
    instructions, names, attributes = _read(code)
    reached = [scope.get(name, function.__builtins__.get(name)) for name in names]
    reached += [cell.cell_contents for cell in function.__closure__ or ()]
    values: list[Any] = [list(_looked_up(value, attributes, ())) for value in reached]
    values += [function.__defaults__, function.__kwdefaults__]
    return function.__module__, code.co_name, instructions, _describe(values, (*callers, function))


def _class(kind: type, callers: tuple[Any, ...]) -> Any:
    if kind in callers:
        return "recursion", callers[::-1].index(kind)
    members = {k: v for k, v in vars(kind).items() if isinstance(v, FunctionType | type)}
    return kind.__qualname__, _describe((kind.__bases__, members), (*callers, kind))


def _looked_up(value: Any, attributes: list[str], seen: tuple[Any, ...]) -> Iterator[Any]:
    """The value; or, for one of our modules, those of its members that the code names."""
    if not isinstance(value, ModuleType) or _versioned_name(value):
        yield value
    elif value not in seen:
        for name in filter(vars(value).__contains__, attributes):
            yield name
            yield from _looked_up(vars(value)[name], attributes, (*seen, value))


@cache
def _read(code: CodeType) -> tuple[str, list[str], list[str]]:
    """A digest of the bytecode, and the globals and attributes that it and its closures name."""
    steps, names, attributes = list[Any](), set[str](), set[str]()
    for step in dis.get_instructions(code):
        operand: Any = step.arg
        if isinstance(step.argval, CodeType):
            operand, inner_names, inner_attributes = _read(step.argval)
            names.update(inner_names)
            attributes.update(inner_attributes)
        elif step.opcode in dis.hasconst:  # by value, since a docstring shifts their numbers
            constant = code.co_consts[step.arg or 0]
            operand = _describe(constant, ())
        elif step.opname == "IMPORT_NAME":
            raise Untraceable(f"{code.co_name} imports a module")
        elif step.opcode in dis.hasname:
            (names if step.opname == "LOAD_GLOBAL" else attributes).add(step.argval)
        steps.append((step.opcode, operand))
    variables = code.co_names, code.co_varnames, code.co_cellvars, code.co_freevars
    arguments = code.co_argcount, code.co_kwonlyargcount, code.co_flags & 0x0C  # *args, **kwargs
    digest = _digest((steps, variables, arguments, code.co_exceptiontable))
    return digest, sorted(names), sorted(attributes)
