"""What the user has asked to follow the mesh, checked and kept alive."""

from typing import Any

from amr_policy._hosts.pymfem import bindings as bind
from amr_policy._hosts.pymfem import checks
from amr_policy._hosts.pymfem.ownership import held_mesh, hold_space

_SQUARE_FORMS = ("BilinearForm", "LinearForm", "NonlinearForm")


class Tracked:
    """The dictionaries are by C++ address, in the order in which their objects came."""

    def __init__(self, field: Any) -> None:
        space = hold_space(field, bind.space_of(field))
        self.mesh = held_mesh(space)
        checks.check_mesh(self.mesh)
        self.spaces: dict[int, Any] = {}
        self.fields: dict[int, Any] = {}
        self.forms: dict[int, Any] = {}
        self.storage: dict[int, Any] = {}
        self._sequences: dict[int, tuple[int, int]] = {}
        self.add([field])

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
                    spaces[bind.address(space)] = space = hold_space(thing, space)
                    checks.check_space(space, self.mesh)
                    if space.thisown:  # of any other, PyMFEM may give only the serial class
                        checks.check_parallel(space, self.mesh)
        for field in fields.values():
            checks.check_parallel(field, self.mesh)
            checks.check_current(field, "the field" if not self.fields else "a tracked field")
        for key in spaces.keys() - self.spaces.keys():
            self._sequences[key] = self.mesh.GetSequence(), spaces[key].GetSequence()
        self.spaces = spaces
        self.fields.update(fields)
        self.forms.update(forms)
        self.storage.update(storage)

    def summary(self, things: list[Any]) -> list[str]:
        """Of things that `add` may yet refuse. It reads only spaces that are known to be alive."""
        names = []
        for thing in things:
            name, space = type(thing).__name__, None
            if bind.is_a(thing, "FiniteElementSpace") and thing.thisown:
                space = thing
            elif hasattr(thing, "FESpace"):
                space = hold_space(thing, bind.space_of(thing))
            names.append(name + (f" in {space.FEColl().Name()}^{space.GetVDim()}" if space else ""))
        return names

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

    def all_spaces(self) -> dict[int, Any]:
        """With that of the mesh's nodes, which MFEM updates by itself."""
        if self.mesh.GetNodes() is None:
            return self.spaces
        nodal = self.mesh.GetNodes().FESpace()
        return self.spaces | {bind.address(nodal): self.spaces.get(bind.address(nodal), nodal)}

    def update_spaces(self) -> None:
        for key, space in self.spaces.items():
            space.Update()
            self._sequences[key] = self.mesh.GetSequence(), space.GetSequence()
