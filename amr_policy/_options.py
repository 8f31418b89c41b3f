"""The controller's options, checked once."""

import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any


def whole(name: str, value: Any, least: int) -> int:
    """`value` as an int. A float that is whole, as 2e4 is, counts."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if not (float(value) >= least and float(value).is_integer()):
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(float(value))


def _positive(name: str, value: Any, most: float, expected: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not 0 < float(value) <= most:
        raise ValueError(f"{name} must be {expected}, not {value!r}")
    return float(value)


def not_negative(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be one number, not {value!r:.60}")
    if not 0 <= float(value) < float("inf"):
        raise ValueError(f"{name} must be finite and not negative, but is {value}")
    return float(value)


@dataclass
class Options:
    k: int | None = None
    fraction: float | None = None
    tolerance: float | None = None
    max_elements: int | None = None
    max_depth: int | None = None
    nc_limit: int = 0
    norm: str = "l2"
    threads: int = 1
    rebalance: bool = False

    def __post_init__(self) -> None:
        given = [name for name in ("k", "fraction", "tolerance") if getattr(self, name) is not None]
        if len(given) > 1:
            raise ValueError(
                f"{' and '.join(given)} each say how much to refine: give only one of them "
                "(max_elements can cap any)"
            )
        for name, least in ("k", 0), ("max_elements", 1), ("max_depth", 0):
            if getattr(self, name) is not None:
                setattr(self, name, whole(name, getattr(self, name), least))
        self.nc_limit = whole("nc_limit", self.nc_limit, 0)
        self.threads = whole("threads", self.threads, 1)
        self.rebalance = bool(self.rebalance)
        if self.fraction is not None:
            self.fraction = _positive("fraction", self.fraction, 1, "above 0 and at most 1")
        if self.tolerance is not None:
            self.tolerance = _positive("tolerance", self.tolerance, 1e150, "positive and finite")
        if self.norm not in ("l2", "h1"):
            raise ValueError(f'norm must be "l2" or "h1", not {self.norm!r}')

    @property
    def remeshes_fully(self) -> bool:
        """Whether `adapt` coarsens and refines to a goal, rather than refining once."""
        has_goal = self.tolerance is not None or self.max_elements is not None
        return has_goal and self.k is None and self.fraction is None

    def summary(self) -> dict[str, Any]:
        """What all ranks must give alike."""
        return {name: value for name, value in vars(self).items() if name != "threads"}

    def how_many(self, elements: int) -> int:
        if self.k is not None:
            return self.k
        return max(round((self.fraction or 0.1) * elements), 1)


def chosen_components(components: Any, available: int) -> list[int] | None:
    if components is None:
        return None
    listed = list(components) if isinstance(components, Iterable) else [components]
    chosen = [whole("each of components", component, 0) for component in listed]
    if not chosen or max(chosen) >= available or len(set(chosen)) < len(chosen):
        raise ValueError(
            f"components is {chosen}: name one or more of 0 to {available - 1}, each once"
        )
    return chosen
