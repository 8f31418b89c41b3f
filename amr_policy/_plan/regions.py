"""Options that vary from place to place: the weight on the error, and the limits on depth."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from amr_policy._hosts.protocol import Host
from amr_policy._mesh.families import Families
from amr_policy._mesh.frames import element_frames
from amr_policy._options import Options


class Regions:
    """Each method is for the host's mesh as it is now. Those that say so are collective."""

    def __init__(self, host: Host, options: Options) -> None:
        self._host, self._options = host, options
        self.limits_depth = options.max_depth is not None or options.min_depth != 0
        self.varies = bool(self._varying())  # and so may change with time
        self.by_axis = False  # the core sets it: depths are then (dim, n), one for each axis

    def check(self) -> None:
        """Before a call changes anything. Collective."""
        options, varying = self._options, self._varying()
        for name in varying:
            if isinstance(given := getattr(options, name), Mapping):
                self._check_attributes(name, given)
        if {"min_depth", "max_depth"} & set(varying):
            with self._host.team.together():
                lowest, highest = self._values("min_depth"), self._values("max_depth")
                if (lowest > highest).any():
                    e = int(np.argmax(lowest > highest))
                    raise ValueError(
                        f"min_depth is {lowest[e]:g} on element {e}, above its max_depth of "
                        f"{highest[e]:g}: lower the one or raise the other"
                    )

    def weight(self) -> np.ndarray | None:
        """Collective."""
        return None if self._options.weight is None else self._agreed("weight")

    def room(self, elements: np.ndarray | None = None) -> np.ndarray:
        """How many more times these elements, or all, may be split. For all, collective."""
        which = np.arange(self._host.count()) if elements is None else elements
        if self._options.max_depth is None:
            return np.full((self._host.dim, len(which)) if self.by_axis else len(which), np.inf)
        highest = self._agreed("max_depth") if elements is None else self._values("max_depth")
        return highest[which] - self.depths(which) + 1e-9

    def splittable(self, elements: np.ndarray | None = None) -> np.ndarray:
        """Whether there is `room`, along any axis."""
        return np.atleast_2d(self.room(elements)).max(axis=0) >= 1

    def depths(self, elements: np.ndarray) -> np.ndarray:
        return self._host.halvings(elements).T if self.by_axis else self._host.depths(elements)

    def tied(self) -> np.ndarray:
        """The elements that can be split only along all axes."""
        return ~self._host.coordinates().boxes()

    def owed(self) -> np.ndarray | None:
        """How many more times each element must be split; None if none ever must. Collective."""
        if self._options.min_depth == 0:
            return None
        depths = self.depths(np.arange(self._host.count()))
        return np.maximum(np.ceil(self._agreed("min_depth") - depths - 1e-9), 0)

    def spare_levels(self, families: Families, joined: np.ndarray | None) -> np.ndarray:
        """By how many levels each family that this rank speaks for may go back. Collective.

        `by_axis`, only the axes count that a merge would double, which are `joined`.
        """
        host, given = self._host, self._options.min_depth
        levels = np.zeros(len(families.size))
        first = families.first[families.ours]
        depths = self.depths(first)
        if joined is not None:
            depths = depths.min(axis=0, where=joined[:, first], initial=np.inf)
        levels[families.ours] = depths
        if given == 0:
            return levels
        lowest = families.reduce(self._agreed("min_depth"), np.maximum)
        # Its parent must not be split again at once. Some of the host's coefficients are callable.
        if callable(given) and host.at_centres(given) is None:
            parents = families.reduce(self._centres()) / families.size[:, None]
            with host.team.together():
                lowest = np.maximum(lowest, _checked("min_depth", given(parents), len(parents)))
        return levels - lowest

    def _varying(self) -> list[str]:
        given = {
            name: getattr(self._options, name) for name in ("weight", "min_depth", "max_depth")
        }
        return [name for name, value in given.items() if not isinstance(value, numbers.Real | None)]

    def _centres(self) -> np.ndarray:
        host = self._host
        return element_frames(host.coordinates(), host.dim, host.count(), 1).centre

    def _agreed(self, name: str) -> np.ndarray:
        """A function may fail at the centres of one rank alone, on any pass. Collective."""
        if name not in self._varying():
            return self._values(name)
        with self._host.team.together():
            return self._values(name)

    def _values(self, name: str) -> np.ndarray:
        host, given = self._host, getattr(self._options, name)
        if given is None or isinstance(given, numbers.Real):
            return np.full(host.count(), np.inf if given is None else given, float)
        if isinstance(given, Mapping):
            present, index = np.unique(host.attributes(), return_inverse=True)
            return np.array([given[attribute] for attribute in present.tolist()], float)[index]
        values = host.at_centres(given)
        if values is None and not callable(given):
            raise TypeError(
                f"{name} cannot be a {type(given).__name__}: give a number, a dict by element "
                "attribute, a Coefficient, or a function of the elements' centres"
            )
        return _checked(name, given(self._centres()) if values is None else values, host.count())

    def _check_attributes(self, name: str, given: Mapping[Any, Any]) -> None:
        present = set(np.unique(self._host.attributes()).tolist())
        with self._host.team.together():
            if missing := sorted(present - given.keys()):
                raise ValueError(
                    f"{name} has no value for the element attribute {missing[0]}: give one for "
                    "every attribute of the mesh"
                )


def _checked(name: str, given: Any, count: int) -> np.ndarray:
    values = np.asarray(given)
    if values.dtype.kind not in "fiub" or values.shape not in ((), (count,)):
        raise ValueError(
            f"{name} gave {values.dtype} values of shape {values.shape} for {count} centres: "
            f"return ({count},) numbers"
        )
    values = np.broadcast_to(values.astype(float), count)
    good = (values >= 0) & ((values < np.inf) | (name == "max_depth"))
    if not good.all():
        e = int(np.argmin(good))
        raise ValueError(f"{name} is {values[e]:g} on element {e}: make it finite and not negative")
    return values if name == "weight" else np.floor(values + 1e-9)
