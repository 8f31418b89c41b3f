"""The observed fields: those whose error the controller estimates."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from amr_policy._hosts.common import bindings as bind
from amr_policy._hosts.common import checks
from amr_policy._hosts.common.reading import read_field
from amr_policy._hosts.common.remesh import has_signs
from amr_policy._hosts.common.vector_elements import read_vector_field
from amr_policy._mesh.function import Function, Observed
from amr_policy._options import chosen_components


def is_list(given: Any) -> bool:
    return isinstance(given, list | tuple)


def listed_fields(given: Any, name: str) -> list[Any]:
    fields = list(given) if is_list(given) else [given]
    if not fields:
        raise ValueError(f"{name} is an empty list: give one GridFunction or more")
    for field in fields:
        if not bind.is_field(field):
            raise TypeError(
                f"{name} must be a PyMFEM GridFunction or ComplexGridFunction, or a list of them, "
                f"not a {type(field).__name__}"
            )
        if field.FESpace() is None:
            raise ValueError(f"{name} has no space yet: call SetSpace or MakeRef on it first")
    if len(set(map(bind.address, fields))) < len(fields):
        raise ValueError(f"{name} lists the same field twice: give each once")
    return fields


def components_by_field(given: Any, components: Any) -> list[Any]:
    """For a list of fields, `components` has an entry for each."""
    if not is_list(given):
        return [components]
    if components is None:
        return [None] * len(given)
    entries = list(components) if isinstance(components, Iterable) else None
    if entries is None or len(entries) != len(given):
        raise ValueError(
            f"components is {components!r} for a list of {len(given)} fields: give an entry for "
            "each field, where an entry is a component's index, a list of indices, or None for "
            "all components"
        )
    return entries


class Subject:
    """Reads one observed field. The real and imaginary parts of a complex one become components.

    The caller must keep the field's space alive.
    """

    def __init__(self, field: Any, components: Any, norm: str) -> None:
        space = field.FESpace()
        checks.check_observable(space)
        self._parts, self._mapped = bind.real_parts(field), has_signs(space)
        self._derivative = self._mapped and norm == "h1"
        width = space.GetMesh().SpaceDimension() if self._mapped else 1
        self.components = chosen_components(components, space.GetVDim() * width)
        if self._derivative and self.components is not None:
            raise ValueError(
                'norm="h1", which is the default with an adjoint, measures the curl or divergence '
                "of an ND or RT field, and that mixes its components: leave out components, or "
                'use norm="l2"'
            )

    def read(self, changing: Any = None) -> Observed:
        """`changing` is the space whose orders may change, if there is one."""
        space = self._parts[0].FESpace()
        if space.IsVariableOrder() or (changing and bind.address(space) == bind.address(changing)):
            from amr_policy._hosts.common import orders

            parts = [Observed(orders.read_field(part)) for part in self._parts]
        elif self._mapped:
            parts = [read_vector_field(part, self._derivative) for part in self._parts]
        else:
            parts = [Observed(read_field(part)) for part in self._parts]
        derivatives = [part.derivative for part in parts if part.derivative is not None]
        function = _joined([part.function for part in parts], self.components)
        derivative = _joined(derivatives, None) if derivatives else None
        return Observed(function, derivative, is_complex=len(parts) == 2)


def _joined(functions: list[Function], components: list[int] | None) -> Function:
    if len(functions) == 1 and components is None:
        return functions[0]
    values = [f.values if components is None else f.values[:, components] for f in functions]
    return replace(functions[0], values=values[0] if len(values) == 1 else np.hstack(values))
