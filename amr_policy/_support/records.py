"""A fast way to update frozen dataclasses, for code that runs at every time step."""

from typing import Any, TypeVar

T = TypeVar("T")


def updated(record: T, **changes: Any) -> T:
    """As `dataclasses.replace`, but several times faster, if `__init__` only assigns."""
    new, old = object.__new__(type(record)), record.__dict__
    object.__setattr__(new, "__dict__", fields := old | changes)
    assert len(fields) == len(old)
    return new
