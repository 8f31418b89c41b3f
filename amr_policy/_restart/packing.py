"""Frozen dataclasses of numbers and arrays as bytes: an .npz archive that holds no pickle.

Its entry "tree" is JSON. There a dataclass is an object of its fields, and an array is the name of
another entry. Reading follows the classes' annotations, so the bytes cannot choose a class.
"""

import dataclasses
import io
import json
import types
import typing
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


def pack(thing: Any, live: Mapping[str, np.ndarray], within: Any) -> bytes:
    """`within` one part of it, an array that equals a `live` one is stored as that one's name."""
    arrays: dict[str, Any] = {}

    def plain(value: Any, known: Mapping[str, np.ndarray]) -> Any:
        known = live if value is within else known
        if dataclasses.is_dataclass(value):
            return {f.name: plain(getattr(value, f.name), known) for f in dataclasses.fields(value)}
        if isinstance(value, np.ndarray):
            name = next((n for n, a in known.items() if np.array_equal(a, value)), None)
            if name is None:
                arrays[name := f"array{len(arrays)}"] = value
            return name
        if isinstance(value, list | tuple):
            return [plain(each, known) for each in value]
        return value.item() if isinstance(value, np.generic) else value

    tree = np.frombuffer(json.dumps(plain(thing, {})).encode(), np.uint8)
    np.savez(buffer := io.BytesIO(), tree=tree, **arrays)
    return buffer.getvalue()


def unpack(
    kind: type[T],
    data: bytes,
    live: Mapping[str, np.ndarray],
    changed: Callable[[str, Any], Any] = lambda name, value: value,
) -> T:
    """Each field goes through `changed`. One that the bytes lack takes its default."""

    def built(hint: Any, value: Any) -> Any:
        origin, parts = typing.get_origin(hint), typing.get_args(hint)
        if origin in (types.UnionType, typing.Union):
            return None if value is None else built(parts[0], value)
        if isinstance(hint, type) and dataclasses.is_dataclass(hint):
            hints = typing.get_type_hints(hint)
            return hint(**{n: changed(n, built(hints[n], value[n])) for n in hints if n in value})
        if hint is np.ndarray:
            return live[value].copy(order="K") if value in live else archive[value]
        if origin in (list, tuple):
            items = parts if origin is tuple and ... not in parts else parts[:1] * len(value)
            return origin(built(*pair) for pair in zip(items, value, strict=True))
        return value

    with np.load(io.BytesIO(data), allow_pickle=False) as archive:
        return built(kind, json.loads(archive["tree"].tobytes()))
