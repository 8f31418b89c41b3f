"""The search for the program's objects misses none, touches no freed one and leaves no trace."""

import gc
import operator
import threading
import weakref

import mfem.ser as mfem
import numpy as np
import pytest
from mfem_cases import bump, front, h1, l2, settle, values

from amr_policy import RefinementController
from amr_policy._hosts.pymfem import census
from amr_policy._hosts.pymfem.liveness import is_alive
from amr_policy._programs.sim.fields import interpolate
from amr_policy._programs.sim.meshes import box


def controlled():
    u = l2(box(4), front)
    return u, RefinementController(u, max_elements=150, max_depth=3)


def twos(space):
    field = mfem.GridFunction(space)
    field.Assign(2.0)
    return field


def has_followed(field):
    field.Update()
    return values(field) == pytest.approx(np.full(field.FESpace().GetVSize(), 2))


@pytest.fixture
def no_collector():
    gc.collect()
    gc.disable()
    yield
    gc.enable()


@pytest.mark.parametrize(
    ("operation", "operand"),
    [(operator.imul, 1.0), (operator.itruediv, 1.0), (operator.iadd, 0.0), (operator.isub, 0.0)],
)
def test_untracked_objects_follow_after_an_operator_in_place(operation, operand):
    u, amr = controlled()
    points = mfem.QuadratureSpace(u.FESpace().GetMesh(), 3)
    field, data = twos(u.FESpace()), mfem.QuadratureFunction(points)
    whole = mfem.ComplexGridFunction(u.FESpace())
    real = whole.real()
    for each in field, data, whole:
        mfem.Vector.Assign(each, 2.0)
        operation(each, operand)
        assert not each.thisown
    amr.track(points)
    assert amr.adapt().elements > 100
    assert has_followed(field)
    assert has_followed(real)
    assert has_followed(whole.imag())
    assert values(data) == pytest.approx(np.full(points.GetSize(), 2))
    assert whole.Size() == 2 * u.Size()


@pytest.mark.parametrize("kind", ["BlockVector", "Vector"])
def test_storage_and_right_hand_sides_are_found_after_an_operator_in_place(kind):
    space = l2(box(4)).keep_alive
    offsets = mfem.intArray([0, space.GetVSize()])
    storage = mfem.BlockVector(offsets) if kind == "BlockVector" else mfem.Vector(offsets[1])
    u, right = mfem.GridFunction(space, storage, 0), mfem.BlockVector(offsets)
    interpolate(u, front)
    right.Assign(0.0)
    load = mfem.LinearForm()
    load.Update(space, right, 0)
    for each in storage, right, load, u:
        each *= 1.0
    assert RefinementController(u, max_elements=150).adapt()
    assert storage.Size() == space.GetVSize()
    assert np.shares_memory(storage.GetDataArray(), u.GetDataArray())
    if kind == "BlockVector":
        assert right.Size() == load.Size() == space.GetVSize()
        assert np.shares_memory(right.GetDataArray(), load.GetDataArray())


@pytest.mark.parametrize("kind", ["own", "view", "block"])
def test_true_dofs_are_tracked_after_an_operator_in_place(kind):
    u = h1(box(4), front)
    offsets = mfem.intArray([0, u.Size()])
    blocks = mfem.BlockVector(offsets)
    x = {"own": mfem.Vector(u.Size()), "view": mfem.Vector(), "block": blocks.GetBlock(0)}[kind]
    if kind == "view":
        x.MakeRef(blocks, 0, u.Size())
    x.Assign(values(u))
    x *= 2.0
    blocks *= 1.0
    highest, amr = values(u).max(), RefinementController(u, max_elements=150)
    amr.track(x, true_dofs_of=u)
    assert amr.adapt()
    assert x.Size() == u.FESpace().GetTrueVSize()
    assert values(x).max() == pytest.approx(2 * highest, rel=0.2)


@pytest.mark.parametrize("pointer", [False, True])
def test_a_freed_space_is_named_after_an_operator_in_place(pointer):
    mesh, collection = box(3), mfem.H1_FECollection(1, 2)
    space = mfem.FiniteElementSpace(mesh, collection)
    u = twos(space)
    u *= 1.0
    dangling = u.FESpace() if pointer else None  # noqa: F841
    del space
    with pytest.raises(ValueError, match="FiniteElementSpace of this GridFunction has been freed"):
        RefinementController(u)


def test_what_a_freed_object_has_handed_out_is_left_alone():
    u, amr = controlled()
    offsets = mfem.intArray([0, 49, 98, 147, 196])  # 49 is also what glibc puts before a Vector
    wholes = [mfem.ComplexGridFunction(u.FESpace()) for _ in range(40)]
    vectors = [mfem.BlockVector(offsets) for _ in wholes]
    fields = [twos(u.FESpace()) for _ in wholes]
    parts = [whole.real() for whole in wholes]
    members = [each.GetBlock(k) for each in vectors for k in range(4)]
    members += [field.GetTrueVector() for field in fields]
    assert all(map(is_alive, parts))
    del wholes, vectors, fields
    assert not any(map(is_alive, parts + members))
    with pytest.raises(ValueError, match="freed"):
        amr.track(parts[-1])
    assert amr.adapt()


def test_a_field_that_only_a_data_collection_holds_follows():
    u, amr = controlled()
    collection, field = mfem.VisItDataCollection("run"), twos(u.FESpace())
    collection.RegisterField("old", field)
    field.thisown = False
    field = collection.GetField("old")
    assert amr.adapt()
    assert has_followed(field)


def in_array(field):
    array = np.empty((1, 2), object)
    array[0, 1] = field
    return array


def in_record(field):
    array = np.zeros(1, [("time", float), ("field", object)])
    array["field"][0] = field
    return array


def in_generator(field):
    yield field


PLACES = {
    "array": (in_array, lambda held: held[0, 1]),
    "array in a dict": (lambda f: {"a": (in_array(f),)}, lambda held: held["a"][0][0, 1]),
    "record": (in_record, lambda held: held["field"][0]),
    "keyword default": (lambda f: lambda *, kept=f: kept, lambda held: held()),
    "generator": (in_generator, next),
}


@pytest.mark.parametrize("place", PLACES)
def test_a_field_is_found_in(place):
    (u, amr), (put, take) = controlled(), PLACES[place]
    held = put(twos(u.FESpace()))
    assert amr.adapt()
    assert has_followed(take(held))


def test_a_variable_of_another_thread_is_found():
    (u, amr), turn, seen = controlled(), threading.Barrier(2, timeout=300), []

    def work():
        field = twos(u.FESpace())
        turn.wait()
        turn.wait()
        seen.append(has_followed(field))

    thread = threading.Thread(target=work)
    thread.start()
    turn.wait()
    try:
        assert amr.adapt()
    finally:
        turn.wait()
        thread.join()
    assert seen == [True]


def test_the_search_keeps_nothing_alive(no_collector):
    space = l2(box(4)).keep_alive
    offsets = mfem.intArray([0, space.GetVSize()])
    state, right = mfem.BlockVector(offsets), mfem.BlockVector(offsets)
    u, view = mfem.GridFunction(space, state, 0), mfem.GridFunction(space, state, 0)
    old, large = twos(space), np.zeros(10)
    amr = RefinementController(u, max_elements=150)
    assert settle(amr, u, bump([0.3, 0.3]), 1)[0]
    assert right.Size() == view.Size() == old.Size() == u.Size()
    watched = [weakref.ref(each) for each in (old, large, right, view)]
    del old, large, right, view
    assert [each() for each in watched] == [None] * 4
    assert settle(amr, u, bump([0.7, 0.7]), 1)[0]


def test_the_search_leaves_the_callers_variables_alone():
    names = locals()
    u, amr = controlled()
    old = twos(u.FESpace())
    assert amr.adapt()
    assert has_followed(old)
    assert not names


def test_a_mesh_with_nodes_sets_off_no_search_in_later_calls(monkeypatch):
    u = l2(box(6, periodic=True), front)
    amr = RefinementController(u, max_elements=150)
    assert amr.adapt()
    searches, walk = [], census._walk
    monkeypatch.setattr(census, "_walk", lambda *a, **k: searches.append(a) or walk(*a, **k))
    for centre in [0.2, 0.2], [0.7, 0.7]:
        interpolate(u, bump(centre, 0.1))
        assert amr.adapt()
    assert searches == []
