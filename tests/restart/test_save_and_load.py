"""A resumed run makes the meshes of the unbroken one."""

import io
import json

import mfem.ser as mfem
import numpy as np
import pytest
from mfem_cases import bump, field_on, state

from amr_policy import RefinementController
from amr_policy._programs.sim.fields import interpolate
from amr_policy._programs.sim.meshes import box, centres

DT, STEPS = 0.004, 60


def pulse(t):
    return bump([0.25 + t, 0.3 + t * t], 0.06)


def start(shape="quad", family="L2", conforming=False):
    mesh = box(6, shape)
    if conforming:
        mesh = mfem.Mesh.MakeCartesian2D(6, 6, mfem.Element.TRIANGLE)
    return field_on(mesh, getattr(mfem, family + "_FECollection")(2, 2), pulse(0))


def by_step(amr, i):
    return amr.step(i * DT)


def by_adapt(amr, i):
    return i % 12 == 0 and amr.adapt([1.0, 0.0], 12 * DT)


def run(amr, u, first, last, call=by_step, each=None):
    """The meshes that it makes, by their step."""
    meshes = {}
    for i in range(first, last):
        if each:
            each(i)
        if call(amr, i):
            meshes[i] = centres(u.FESpace().GetMesh()).round(12).tolist()
        interpolate(u, pulse((i + 1) * DT))
    return meshes


def write(u, folder, name, digits=17):
    u.FESpace().GetMesh().Print(str(folder / f"{name}.mesh"), digits)
    u.Save(str(folder / f"{name}.gf"), digits)


def read(folder, name):
    mesh = mfem.Mesh(str(folder / f"{name}.mesh"), 1, 0, False)
    u = mfem.GridFunction(mesh, str(folder / f"{name}.gf"))
    u.keep_alive = mesh
    return u


BUDGET = {"max_elements": 140, "max_depth": 2, "remesh_cost": 3}


@pytest.mark.parametrize(
    ("scene", "options", "call"),
    [
        ({}, BUDGET, by_step),
        ({"family": "H1"}, {"tolerance": 1e-3, "remesh_cost": 3}, by_step),
        ({}, {"max_dofs": 1500, "anisotropic": True, "interval": 0.05}, by_step),
        ({"conforming": True}, {"tolerance": 1e-5, "max_depth": 2, "remesh_cost": 3}, by_step),
        ({"shape": "triangle"}, {"max_elements": 300}, by_adapt),
    ],
    ids=["budget", "tolerance", "anisotropic", "conforming", "adapt"],
)
def test_a_run_resumes_exactly_from_any_step(scene, options, call, tmp_path, recwarn):
    def unbroken(each):
        u = start(**scene)
        amr = RefinementController(u, **options)
        amr.fit(lambda: interpolate(u, pulse(0)))
        return run(amr, u, 0, STEPS, call, lambda i: each(amr, u, i))

    def checkpoint(amr, u, i):
        if i in stops:
            write(u, tmp_path, i)
            amr.save(tmp_path / f"{i}.amr")

    expected = unbroken(lambda *_: None)
    remesh = sorted(expected)[1]
    stops = {0, 1, remesh - 1, remesh, remesh + 1}
    assert unbroken(checkpoint) == expected
    for i in stops:
        u = read(tmp_path, i)
        amr = RefinementController(u, **options)
        amr.load(tmp_path / f"{i}.amr")
        assert run(amr, u, i, STEPS, call) == {j: m for j, m in expected.items() if j >= i}
    assert not [each for each in recwarn if "not exact" in str(each.message)]


def test_a_steady_loop_that_has_ended_stays_ended(tmp_path):
    u = start(family="H1")
    amr = RefinementController(u, max_elements=300)
    while amr.adapt():
        interpolate(u, pulse(0))
    write(u, tmp_path, "end")
    amr.save(tmp_path / "end.amr")
    amr = RefinementController(read(tmp_path, "end"), max_elements=300)
    amr.load(tmp_path / "end.amr")
    assert not amr.adapt()


@pytest.fixture
def saved(tmp_path):
    """After 20 steps."""
    u = start()
    amr = RefinementController(u, **BUDGET)
    amr.fit(lambda: interpolate(u, pulse(0)))
    run(amr, u, 0, 20)
    write(u, tmp_path, "run")
    write(u, tmp_path, "short", digits=6)
    amr.save(tmp_path / "run.amr")
    return tmp_path / "run.amr"


def test_a_lower_budget_holds_from_the_next_step(saved):
    amr = RefinementController(read(saved.parent, "run"), **BUDGET | {"max_elements": 100})
    amr.load(saved)
    assert amr.step(20 * DT).elements <= 100


def test_too_few_digits_are_pointed_out(saved):
    u = read(saved.parent, "short")
    amr = RefinementController(u, **BUDGET)
    with pytest.warns(UserWarning, match="not exact.*digits"):
        amr.load(saved)
    assert run(amr, u, 20, STEPS)


def test_a_stream_may_hold_more_than_the_controller(saved):
    amr = RefinementController(read(saved.parent, "run"), **BUDGET)
    amr.load(saved)
    amr.save(stream := io.BytesIO())
    stream = io.BytesIO(b"\n" + stream.getvalue() + b"the rest")
    amr.load(stream)
    assert stream.read() == b"the rest"


def newer(data):
    first, header, rest = data.split(b"\n", 2)
    return b"\n".join([first, json.dumps(json.loads(header) | {"format": 99}).encode(), rest])


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: b"", "cut short"),
        (lambda data: data[:30], "cut short"),
        (lambda data: data[:-1], "cut short"),
        (lambda data: data[:999] + bytes([data[999] ^ 1]) + data[1000:], "damaged"),
        (newer, "newer format 99.*upgrade"),
        (lambda data: b"MFEM mesh v1.0\n", "not a saved controller"),
    ],
)
def test_a_bad_file_is_refused_and_nothing_changes(saved, damage, message):
    u, twin = read(saved.parent, "run"), read(saved.parent, "run")
    controllers = [RefinementController(each, **BUDGET) for each in (u, twin)]
    for amr in controllers:
        amr.load(saved)
    saved.write_bytes(damage(saved.read_bytes()))
    before = state(u)
    with pytest.raises(ValueError, match=message):
        controllers[0].load(saved)
    assert state(u) == before
    assert run(controllers[0], u, 20, STEPS) == run(controllers[1], twin, 20, STEPS) != {}


def test_another_mesh_or_problem_is_refused(saved):
    with pytest.raises(ValueError, match="another mesh"):
        RefinementController(start(), **BUDGET).load(saved)
    u, right = start(), read(saved.parent, "run")
    count = right.FESpace().GetNE()
    RefinementController(u, max_elements=count, max_depth=2).fit(lambda: interpolate(u, pulse(0.4)))
    assert u.FESpace().GetNE() == count
    with pytest.raises(ValueError, match="another mesh.*other places"):
        RefinementController(u, **BUDGET).load(saved)
    with pytest.raises(ValueError, match="norm was l2"):
        RefinementController(right, norm="h1", **BUDGET).load(saved)
    with pytest.raises(ValueError, match=r"was a GridFunction in L2.* is a list of a Grid"):
        RefinementController([right], **BUDGET).load(saved)
    with pytest.raises(FileNotFoundError, match="missing"):
        RefinementController(u, **BUDGET).load(saved.with_name("missing"))


def test_the_file_holds_plain_arrays_alone(saved):
    part = saved.read_bytes().split(b"\n", 2)[2]
    with np.load(io.BytesIO(part), allow_pickle=False) as archive:
        assert {archive[name].dtype.kind for name in archive} <= set("fiub")
