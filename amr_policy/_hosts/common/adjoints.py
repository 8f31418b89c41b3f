"""The user's adjoint solutions, each beside the field that it belongs to."""

from typing import Any

from amr_policy._hosts.common import bindings as bind
from amr_policy._hosts.common import checks
from amr_policy._hosts.common.observed import Subject, is_list, listed_fields
from amr_policy._hosts.common.remesh import has_signs
from amr_policy._hosts.common.tracking import Tracked
from amr_policy._mesh.function import Observed


class Adjoints:
    """They are tracked. `given` may be None, and `field` is what the user gave beside it."""

    def __init__(
        self, given: Any, field: Any, subjects: list[Subject], tracked: Tracked, norm: str
    ) -> None:
        self._tracked = tracked
        self.fields = [] if given is None else listed_fields(given, "adjoint")
        if self.fields and len(self.fields) != len(subjects):
            raise ValueError(
                f"there are {len(self.fields)} adjoint(s) for {len(subjects)} field(s): give a "
                "list with an adjoint for each field, in the same order"
            )
        self._subjects: list[Subject] = []
        for adjoint, primal in zip(self.fields, field if is_list(field) else [field], strict=False):
            space = tracked.program.hold_space(adjoint, bind.space_of(adjoint))
            if bind.address(space.GetMesh()) != bind.address(tracked.mesh):
                raise ValueError(
                    "the adjoint is on another mesh than the field: solve the adjoint problem in "
                    "a space on the field's own mesh"
                )
            tracked.add([adjoint])
            other = bind.space_of(primal)
            alike = (space.GetVDim(), has_signs(space)) == (other.GetVDim(), has_signs(other))
            components = subjects[len(self._subjects)].components if alike else None
            self._subjects.append(Subject(adjoint, components, norm))

    def read(self, changing: Any) -> list[Observed]:
        parts = [part for field in self.fields for part in bind.real_parts(field)]
        for part in parts:
            if max(part.FESpace().GetElementToDofTable().Size(), 0) != self._tracked.mesh.GetNE():
                raise checks.stale("the adjoint's space")
        self._tracked.check_fields(parts, "the adjoint")
        return [subject.read(changing) for subject in self._subjects]
