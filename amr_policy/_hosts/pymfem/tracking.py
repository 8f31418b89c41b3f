"""Everything of the user's that must follow the mesh: spaces, then fields, then forms."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from amr_policy._hosts.pymfem import bindings as bind
from amr_policy._hosts.pymfem import checks
from amr_policy._hosts.pymfem.blocks import Layout, contains
from amr_policy._hosts.pymfem.ownership import find_owner, hold_space

_SQUARE_FORMS = ("BilinearForm", "LinearForm", "NonlinearForm")


class Tracked:
    def __init__(self, field: Any) -> None:
        space = hold_space(bind.space_of(field))
        self.mesh = bind.mesh_of(space)
        checks.check_mesh(self.mesh)
        self.spaces: dict[int, Any] = {}  # these four by C++ address
        self.fields: dict[int, Any] = {}
        self._forms: dict[int, Any] = {}
        self._storage: dict[int, Any] = {}
        self._layouts: list[Layout] = []
        self._sequences: dict[int, tuple[int, int]] = {}
        self.add([space, field])

    def add(self, things: list[Any]) -> None:
        """Track all of these or, if one is unfit, none."""
        spaces, fields, forms, storage = dict(self.spaces), {}, {}, {}
        for thing in things:
            if bind.is_a(thing, "FiniteElementSpace"):
                used = [thing]
            elif bind.is_a(thing, "GridFunction"):
                used, fields[bind.address(thing)] = [bind.space_of(thing)], thing
            elif bind.is_a(thing, "MixedBilinearForm"):
                used = [thing.TrialFESpace(), thing.TestFESpace()]
                forms[bind.address(thing)] = thing
            elif any(bind.is_a(thing, name) for name in _SQUARE_FORMS):
                used, forms[bind.address(thing)] = [bind.space_of(thing)], thing
            elif bind.is_a(thing, "BlockVector"):
                used, storage[bind.address(thing)] = [], thing
            elif bind.is_a(thing, "intArray"):  # a BlockVector's offsets; they are found anyway
                used = []
            else:
                raise TypeError(
                    f"cannot track a {type(thing).__name__}: give GridFunctions, "
                    "FiniteElementSpaces, linear, bilinear or nonlinear forms, or a BlockVector, "
                    "and rebuild anything else after adapt()"
                )
            for space in used:
                if bind.address(space) not in spaces:
                    spaces[bind.address(space)] = space = hold_space(space)
                    checks.check_space(space, self.mesh)
        for field in fields.values():
            checks.check_current(field, "the field" if not self.fields else "a tracked field")
        for key in spaces.keys() - self.spaces.keys():
            self._sequences[key] = self.mesh.GetSequence(), spaces[key].GetSequence()
        self.spaces = spaces
        self.fields.update(fields)
        self._forms.update(forms)
        self._storage.update(storage)

    def check_current(self, everything: bool) -> None:
        """Raise if the first field, or with `everything` any object, missed an update."""
        for number, (key, space) in enumerate(self.spaces.items()):
            if number and not everything:
                break
            checks.check_space(space, self.mesh)
            now = self.mesh.GetSequence(), space.GetSequence()
            before = self._sequences[key]
            if now[0] != before[0] and now[1] == before[1]:
                raise checks.stale("a tracked space" if number else "the field's space")
            self._sequences[key] = now
        for number, field in enumerate(self.fields.values()):
            if number and not everything:
                break
            if bind.address(field.FESpace()) not in self.spaces:
                raise ValueError("a field was given another space: make a new controller for it")
            checks.check_current(field, "a tracked field" if number else "the field")

    def prepare(self) -> None:
        """All that can fail before a remesh. Call it before `following`."""
        self.check_current(everything=True)
        if self.mesh.GetNE() == 0 and self._storage:
            if len(self._layouts) < len(self._storage):
                raise ValueError(
                    "this rank has never had an element, so the layout of its BlockVector is "
                    "unknown: call Rebalance() on the ParMesh before making the fields"
                )
            return
        borrowed = [f for f in self.fields.values() if f.Size() and not f.OwnsData()]
        for field in borrowed:
            if not any(contains(storage, field) for storage in self._storage.values()):
                storage = _find_storage(field)
                if bind.is_a(storage, "GridFunction"):  # the field is a view of one component
                    self.add([storage])
                self._storage[bind.address(storage)] = storage
        self._layouts = []
        for storage in self._storage.values():
            inside = [f for f in self.fields.values() if contains(storage, f)]
            self._layouts.append(Layout(storage, inside))

    def update(self) -> None:
        """After each single operation on the mesh."""
        for key, space in self.spaces.items():
            space.Update()
            self._sequences[key] = self.mesh.GetSequence(), space.GetSequence()
        # Views go first: updating the field that owns their values frees these.
        for field in sorted(self.fields.values(), key=lambda field: field.OwnsData()):
            field.Update()

    @contextmanager
    def following(self) -> Iterator[None]:
        """Around the operations of one `adapt`; blocks and forms need updating only once."""
        start = self.mesh.GetSequence()
        try:
            yield
        finally:
            operations = self.mesh.GetSequence() - start
            if operations:
                for layout in self._layouts:
                    layout.restore()
                for form in self._forms.values():
                    form.Update()
            if operations > 1:
                # The last transfer alone would read past the end of an untracked field.
                for space in self.spaces.values():
                    space.UpdatesFinished()


def _find_storage(field: Any) -> Any:
    mfem = bind.library(field)
    storage = find_owner(mfem.BlockVector, lambda v: contains(v, field))
    if storage is None:
        storage = find_owner(mfem.Vector, lambda v: v.OwnsData() and contains(v, field))
    if storage is None:
        raise ValueError(
            "a field does not own its values, and no MFEM vector does, so they cannot be resized: "
            "make it with GridFunction(space), or keep it in a BlockVector and track() that"
        )
    return storage
