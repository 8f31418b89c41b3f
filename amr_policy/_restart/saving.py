"""`save` and `load`: the state, and enough about the mesh and the fields to know them again."""

import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from amr_policy._core.setting import Core
from amr_policy._core.state import State
from amr_policy._restart import file
from amr_policy._restart.log import Mark
from amr_policy._restart.packing import pack, unpack

# With another of these, what was remembered is in other units.
_FIXED = "field", "components", "adjoint", "norm"
# With another of these, the mesh is made anew at the next call.
_GOALS = "max_elements", "max_dofs", "tolerance", "min_depth", "max_depth", "weight", "anisotropic"
_SAME, _NEAR = (
    1e-12,
    1e-4,
)  # relative differences of values in full precision, and in MFEM's default


@dataclass(frozen=True)
class Circumstances:
    """Of one rank, when it saved."""

    ranks: int
    settings: str  # JSON
    version: int  # of the mesh
    moments: np.ndarray  # of all ranks' elements: their number, and their centres' mean and spread
    centres: np.ndarray
    memory: np.ndarray | None  # the host's
    sums: np.ndarray  # a row for each live array: its size, its magnitude, and a weighted sum
    log: Mark | None


@dataclass(frozen=True)
class _Head:
    circumstances: Circumstances


@dataclass(frozen=True)
class _Part(_Head):
    state: State


def save(core: Core, state: State, settings: dict[str, Any], log: Mark | None, target: Any) -> None:
    """Collective."""
    now, live = _circumstances(core, "save", settings)
    part = _Part(replace(now, memory=core.host.memory(), log=log), state)
    file.write(target, pack(part, live), core.team)


def load(core: Core, settings: dict[str, Any], source: Any) -> tuple[State, Mark | None]:
    """The host's memory is set last, once nothing can fail. Collective."""
    team = core.team
    now, live = _circumstances(core, "load", settings)
    with team.together(), file.opened(source) as reader:
        data = reader.part(team.rank if team.rank in reader.ranks else reader.ranks[0])
        then = unpack(_Head, data, live).circumstances
        _check_same_problem(then, now, reader.name)
        in_place = then.ranks == team.size and _same_places(then.centres, now.centres, core)
        memory = then.memory if in_place else _memory_by_place(core, reader, then, now)
    moved = team.max(not in_place)
    apart = team.max(_difference(then.sums, now.sums) if in_place else np.inf)
    usable = apart < _NEAR

    def changed(name: str, value: Any) -> Any:
        """Versions count the changes of a mesh within one process."""
        if name != "version" or value is None:
            return value
        return now.version if usable and value == then.version else -1

    with team.together():  # the user may have made warnings errors
        state = unpack(_Part, data, live, changed).state
        if moved:
            _warn(core, f"the mesh was saved on {then.ranks} rank(s), and its elements are now "
                  "numbered or shared out in another way")  # fmt: skip
        elif apart > _SAME:
            _warn(core, "the mesh or the field differs from what it was at save(), perhaps since "
                  "it was written with too few digits, where 17 are needed")  # fmt: skip
    before, after = json.loads(then.settings), json.loads(now.settings)
    if not usable:
        state = replace(state, steadiness=State().steadiness, watch=None)
    if any(before.get(name) != after.get(name) for name in _GOALS):
        state = State(applied=state.applied, calls=state.calls)
    if memory is not None:
        core.host.recall(memory)
    return state, then.log


def _circumstances(
    core: Core, call: str, settings: dict[str, Any]
) -> tuple[Circumstances, dict[str, np.ndarray]]:
    """And the live arrays, which the user saves."""
    host, team = core.host, core.team
    team.agree(call=call)
    host.refresh()
    with team.together():
        fields = host.fields() + host.adjoints()
    live = {f"field{k}": field.function.values for k, field in enumerate(fields)}
    live["points"], centres = host.points(), core.elements().frames.centre
    count, *total = team.sum(np.array([len(centres), *centres.sum(axis=0)]))
    mean = np.array(total) / count
    spread = np.sqrt(team.sum(np.square(centres - mean).sum(axis=0)) / count)
    sums = [
        (a.size, np.abs(a).sum(), np.sum(a * np.sin(np.arange(a.size)).reshape(a.shape)))
        for a in live.values()
    ]
    # A parallel run may go on in serial.
    text = json.dumps(settings).replace('"Par', '"')
    moments = np.concatenate([[count], mean, spread])
    now = Circumstances(
        team.size, text, host.version(), moments, centres, None, np.array(sums), None
    )
    return now, live


def _check_same_problem(then: Circumstances, now: Circumstances, name: str) -> None:
    before, after = json.loads(then.settings), json.loads(now.settings)
    if then.moments[0] != now.moments[0] or then.moments.shape != now.moments.shape:
        raise _another_mesh(name, f"{then.moments[0]:.0f} elements, not {now.moments[0]:.0f}")
    if np.abs(then.moments - now.moments).max() > _NEAR * np.abs(now.moments[1:]).max():
        raise _another_mesh(name, "its elements in other places")
    for option in _FIXED:
        if before.get(option) != after.get(option):
            raise ValueError(
                f"{name} was saved by a controller whose {option} was {before.get(option)}, and "
                f"this one's is {after.get(option)}: make the controller as it was then"
            )


def _another_mesh(name: str, had: str) -> ValueError:
    return ValueError(
        f"{name} was saved for another mesh, which had {had}: load the mesh and the fields that "
        "were saved with it, and make the controller on those"
    )


def _reach(core: Core) -> np.ndarray:
    """How far each element's centre may be from where it was saved, for want of digits."""
    return 0.1 / np.linalg.norm(core.elements().frames.inverse, axis=2).max(axis=1, initial=0)


def _same_places(then: np.ndarray, now: np.ndarray, core: Core) -> bool:
    return then.shape == now.shape and bool((np.abs(then - now).max(axis=1) <= _reach(core)).all())


def _memory_by_place(
    core: Core, reader: file.Reader, then: Circumstances, now: Circumstances
) -> np.ndarray | None:
    """Find this rank's elements among those of all the ranks that saved."""
    from scipy.spatial import KDTree

    if len(reader.ranks) < then.ranks:
        if then.memory is None:
            return None
        raise ValueError(
            f"{reader.name} holds the depths of one rank's elements, and the mesh is now shared "
            "out in another way: keep the partition, or give save() the same path on all ranks"
        )
    reach, found = _reach(core), np.zeros(len(now.centres), np.bool_)
    memory = None if then.memory is None else np.zeros((len(found), *then.memory.shape[1:]))
    for rank in reader.ranks:
        theirs = unpack(_Head, reader.part(rank), {}).circumstances
        distance, nearest = KDTree(theirs.centres).query(now.centres)
        found |= (here := distance <= reach)
        if memory is not None and theirs.memory is not None:
            memory[here] = theirs.memory[nearest[here]]
    if not found.all():
        raise _another_mesh(reader.name, "its elements in other places")
    return memory


def _difference(then: np.ndarray, now: np.ndarray) -> float:
    if then.shape != now.shape or (then[:, 0] != now[:, 0]).any():
        return np.inf
    apart = np.abs(then[:, 1:] - now[:, 1:]).max(axis=1) / (then[:, 1] + now[:, 1] + 1e-300)
    return float(np.nan_to_num(apart.max(), nan=np.inf))


def _warn(core: Core, cause: str) -> None:
    core.warn(
        f"the restart is not exact, because {cause}. The run goes on soundly, but its meshes may "
        "differ from those of an unbroken run"
    )
