"""All that follows the mesh through one call: spaces, then fields, then blocks and forms."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from amr_policy._hosts.pymfem import bindings as bind
from amr_policy._hosts.pymfem import census, checks
from amr_policy._hosts.pymfem.blocks import Layout, Part, contains, find_storage
from amr_policy._hosts.pymfem.forms import FormUpdate
from amr_policy._hosts.pymfem.tracking import Tracked
from amr_policy._support.team import Team

_UNTRACKED = (
    "a field on a tracked space is not tracked, and cannot follow the mesh by itself, so its "
    "Update() after a remesh gives undefined values: track() it"
)


class Followers:
    """`team` is that of the mesh. The methods are called in order."""

    def __init__(self, tracked: Tracked, team: Team) -> None:
        self._tracked, self._team, self._mesh = tracked, team, tracked.mesh
        self.fields: list[Any] = []
        self._layouts: list[Layout] = []
        self._forms: list[FormUpdate] = []
        self._untracked: list[Any] = []
        self._operations = 0
        self.cautions: list[str] = []

    def load_true_dofs(self) -> None:
        """A vector of true dofs holds the state, so set its field from it. Collective."""
        fields = list(self._tracked.fields.values())
        parts = [Part.of(field) for field in fields]
        self._load(fields, [bool(p and p.true and self._storage_of(p) is not None) for p in parts])

    @contextmanager
    def projecting(self) -> Iterator[None]:
        """A field that is set while its true dofs are not passes its values on to them."""
        parts = [p for p in map(Part.of, self._tracked.fields.values()) if p and p.true]
        parts = [part for part in parts if self._storage_of(part) is not None]
        before = [(bind.real_view(p.vector).copy(), p.values()) for p in parts]
        yield
        for part, (vector, values) in zip(parts, before, strict=True):
            untouched = np.array_equal(bind.real_view(part.vector), vector, equal_nan=True)
            if untouched and not np.array_equal(part.values(), values, equal_nan=True):
                bind.real_view(part.vector, write=True)[:] = part.values()

    def gather(self, several: bool) -> None:
        """All that can fail before a remesh. It does not communicate.

        MFEM's habit is `field.Update()` after a remesh, which applies only the last operation. So
        before `several`, the program's other fields on the same spaces are taken along.
        """
        tracked = self._tracked
        tracked.check_current(everything=True)
        self.cautions, self._operations = [], 0
        self._untracked = self._find_untracked() if several else []
        if any(bind.space_of(field).GetTrueVSize() == 0 for field in tracked.fields.values()):
            return  # empty vectors show no layout, so the last one stands
        for part in filter(None, map(Part.of, list(tracked.fields.values()))):
            storage = self._storage_of(part, everywhere=True)
            if storage is None:
                raise ValueError(
                    "a field does not own its values, and no MFEM vector does, so they cannot be "
                    "resized: make it with GridFunction(space), or keep it in a BlockVector and "
                    "track() that"
                )
            if bind.is_a(storage, "GridFunction"):  # the field is a view of one component
                tracked.add([storage])
        self._untracked = [f for f in self._untracked if bind.address(f) not in tracked.fields]
        fields = [*tracked.fields.values(), *self._untracked]
        self._layouts = [_layout(storage, fields) for storage in tracked.storage.values()]
        self._settle_untracked_views()

    def agree(self) -> None:
        """Collective."""
        team, tracked = self._team, self._tracked
        spaces = list(tracked.all_spaces())
        signature = hash(tuple(spaces.index(bind.address(f.FESpace())) for f in self._untracked))
        counts = team.max([len(self._layouts), signature % 2**40, -(signature % 2**40)])
        with team.together():
            if len(self._layouts) < counts[0]:
                raise ValueError(
                    "this rank has never had a dof, so the layout of its BlockVector is unknown: "
                    "call Rebalance() on the ParMesh before making the fields"
                )
        if counts[1] + counts[2]:  # an update is collective, and the ranks have different fields
            in_blocks = {id(part.field) for layout in self._layouts for part in layout.parts}
            self._untracked = [field for field in self._untracked if id(field) in in_blocks]
            self.cautions.append(_UNTRACKED)
        else:
            parts = map(Part.of, self._untracked)
            self._load(self._untracked, [bool(part and part.true) for part in parts])
        self.fields = [*tracked.fields.values(), *self._untracked]
        self._forms = [FormUpdate(form, team) for form in tracked.forms.values()]
        self.cautions += [form.caution for form in self._forms if form.caution]

    def before_operation(self) -> None:
        if self._operations == 0:
            for layout in self._layouts:
                for part in layout.parts:
                    part.detach()
        self._operations += 1

    def after_operation(self) -> None:
        self._tracked.update_spaces()
        for field in self.fields:
            field.Update()

    def finish(self) -> None:
        if self._operations:
            for layout in self._layouts:
                layout.restore()
            for update in self._forms:
                update()
        if self._operations > 1:
            # The last transfer alone would read past the end of a field that was left behind.
            for space in self._tracked.all_spaces().values():
                space.UpdatesFinished()
        self.fields, self._untracked, self._forms, self._operations = [], [], [], 0

    def _load(self, fields: list[Any], held: list[bool]) -> None:
        for field, here, anywhere in zip(fields, held, self._team.max(held), strict=True):
            if anywhere:  # a rank without true dofs cannot tell
                nothing = bind.library(field).Vector(0)
                field.SetFromTrueDofs(field.GetTrueVector() if here else nothing)

    def _storage_of(self, part: Part, everywhere: bool = False) -> Any:
        """It is tracked from now on."""
        known = self._tracked.storage
        storage = next((s for s in known.values() if contains(s, part.vector)), None)
        if storage is None:
            storage = find_storage(part.vector)
        if storage is None and everywhere:
            storage = find_storage(part.vector, everywhere)
        if storage is not None:
            known[bind.address(storage)] = storage
        return storage

    def _find_untracked(self) -> list[Any]:
        spaces, nodes = self._tracked.all_spaces(), self._mesh.GetNodes()
        known = {*self._tracked.fields, *([] if nodes is None else [bind.address(nodes)])}
        return [
            field
            for field in census.instances(bind.library(self._mesh).GridFunction)
            if hasattr(field, "this")
            and field.thisown
            and bind.address(field) not in known
            and field.FESpace() is not None
            and bind.address(field.FESpace()) in spaces
            and checks.is_current(field)
        ]

    def _settle_untracked_views(self) -> None:
        """Such a view follows with its whole storage, or not at all."""
        fields = [*self._tracked.fields.values(), *self._untracked]
        for part in filter(None, map(Part.of, list(self._untracked))):
            if any(contains(layout.storage, part.vector) for layout in self._layouts):
                continue
            storage = find_storage(part.vector)
            try:
                if storage is not None:
                    self._layouts.append(_layout(storage, fields))
                    continue
            except ValueError:
                self.cautions.append(_UNTRACKED)
            # With no live storage it is the scratch view of some solver, and may dangle.
            self._untracked = [field for field in self._untracked if field is not part.field]


def _layout(storage: Any, fields: list[Any]) -> Layout:
    parts = [Part.of(field) or Part(field, true=False) for field in fields]
    return Layout(storage, [part for part in parts if contains(storage, part.vector)])
