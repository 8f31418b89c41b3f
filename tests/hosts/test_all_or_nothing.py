"""MFEM's aborts are foreseen, and nothing leaves the mesh and its fields apart."""

import gc
import signal

import mfem.ser as mfem
import numpy as np
import pytest
from mfem_cases import bump, field_on, front, h1, l2, settle, state, values

from amr_policy import RefinementController
from amr_policy._programs.sim.fields import interpolate
from amr_policy._programs.sim.meshes import box, sample


def by_hand(vertices, elements):
    mesh = mfem.Mesh(len(vertices[0]), len(vertices), len(elements))
    for vertex in vertices:
        mesh.AddVertex([float(x) for x in vertex])
    for element in elements:
        (mesh.AddQuad if len(element) == 4 else mesh.AddHex)(list(element), 1)
    mesh.FinalizeTopology()
    return mesh


def fan(count):
    angles = np.arange(2 * count) * np.pi / count
    rim = [np.array([np.cos(a), np.sin(a)]) * (1 + 0.3 * (k % 2)) for k, a in enumerate(angles)]
    quads = [(0, 1 + 2 * k, 2 + 2 * k, 1 + (2 * k + 2) % (2 * count)) for k in range(count)]
    return by_hand([(0, 0), *rim], quads)


SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
UNFIT = {
    "RemoveUnusedVertices": lambda: by_hand([(5, 5), *SQUARE], [(1, 2, 3, 4)]),
    "same vertex twice": lambda: by_hand([*SQUARE, (2, 0)], [(0, 1, 2, 3), (1, 4, 2, 2)]),
    "140 elements meet": lambda: fan(140),
    "share two edges": lambda: by_hand(
        [(x, y, z) for z in (0, 1) for x, y in [*SQUARE, (0.4, 0.6)]],
        [(0, 1, 2, 4, 5, 6, 7, 9), (0, 4, 2, 3, 5, 9, 7, 8)],
    ),
}


@pytest.mark.parametrize("cause", UNFIT)
def test_meshes_that_the_tree_cannot_take(cause):
    u = l2(UNFIT[cause](), front)
    before = state(u)
    with pytest.raises(ValueError, match=cause):
        RefinementController(u, k=1).adapt()
    assert state(u) == before


def test_the_remedy_for_an_unused_vertex_works():
    mesh = UNFIT["RemoveUnusedVertices"]()
    mesh.RemoveUnusedVertices()
    assert RefinementController(l2(mesh, front), k=1).adapt().elements == 4


@pytest.mark.parametrize(
    ("shape", "family", "order"), [("tet", "H1", 2), ("tet", "ND", 1), ("hex", "ND", 1)]
)
def test_a_merge_that_would_add_dofs_is_left_out(shape, family, order):
    mesh = box(3, shape)
    middle = np.argmin(
        [np.linalg.norm(mesh.GetElementCenterArray(e) - 0.5) for e in range(mesh.GetNE())]
    )
    mesh.UniformRefinement()
    children = range(8 * middle, 8 * middle + 8)
    for e in range(mesh.GetNE()):  # every other family holds two materials, and stays
        mesh.SetAttribute(e, 1 if e in children else 1 + e % 2)
    mesh.SetAttributes()
    u = l2(mesh, front, order=0)
    kept = field_on(mesh, getattr(mfem, f"{family}_FECollection")(order, 3))
    before, amr = values(kept), RefinementController(u, max_elements=10)
    amr.track(kept)
    assert (amr.adapt().coarsened, values(kept).tolist()) == (0, before.tolist())
    assert RefinementController(u, max_elements=10).adapt().coarsened == 1


def test_forced_splits_of_an_anisotropic_mesh_count_against_the_budget():
    for budget in range(540, 700, 40):
        u = l2(sample("fichera-amr.mesh"), lambda x: np.sin(9 * x.sum(axis=1)), order=1)
        assert RefinementController(u, fraction=1, max_elements=budget).adapt().elements <= budget


def test_a_signal_is_handled_once_mesh_and_fields_agree():
    mesh = box(8)
    u, other, seen = l2(mesh, front), h1(mesh), []
    space, amr = other.FESpace(), RefinementController(u, max_elements=500)

    class Interrupting(mfem.GridFunction):
        def Update(self):
            signal.raise_signal(signal.SIGINT)
            super().Update()

    def handler(*_):
        seen.append((mesh.GetNE(), other.Size() == space.GetVSize()))
        raise KeyboardInterrupt

    amr.track(Interrupting(space), other)
    previous = signal.signal(signal.SIGINT, handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            amr.adapt()
        assert signal.getsignal(signal.SIGINT) is handler
    finally:
        signal.signal(signal.SIGINT, previous)
    assert seen == [(499, True)]


@pytest.fixture(params=["collected", "frozen"])
def heap(request):
    yield gc.freeze if request.param == "frozen" else gc.collect
    gc.unfreeze()


def test_untracked_fields_follow_wherever_the_program_keeps_them(heap):
    class Solver:
        def __init__(self, space):
            self.history = {"old": [mfem.GridFunction(space)]}

    mesh = box(4)
    mesh.EnsureNodes()
    u = h1(mesh)
    solver, velocity = Solver(u.FESpace()), mfem.GridFunction(mesh.GetNodalFESpace())
    amr = RefinementController(u, max_elements=100)
    heap()
    for centre in 0.3, 0.7:
        solver.history["old"].append(mfem.GridFunction(u.FESpace()))
        for field in *solver.history["old"], velocity:
            field.Assign(2.0)
        assert settle(amr, u, bump([centre] * 2), 1)[0]
        for field in *solver.history["old"], velocity:
            field.Update()
            assert field.GetDataArray() == pytest.approx(np.full(field.FESpace().GetVSize(), 2))


@pytest.mark.parametrize("hanging", [False, True])
def test_blocks_of_true_dofs_hold_the_state(hanging, heap):
    mesh = box(4)
    if hanging:
        mesh.GeneralRefinement(mfem.intArray([5]))
    first, linear = h1(mesh, front), h1(mesh, lambda x: x[:, 0])
    space = first.FESpace()
    size = space.GetTrueVSize()
    offsets = mfem.intArray([0, size, 2 * size])
    block, u, v = mfem.BlockVector(offsets), mfem.GridFunction(), mfem.GridFunction()
    u.MakeTRef(space, block, 0)
    v.MakeTRef(space, block, size)
    for k, source in enumerate((first, linear)):
        true = mfem.Vector()
        source.GetTrueDofs(true)
        block.GetBlock(k).GetDataArray()[:] = true.GetDataArray()
    heap()
    assert RefinementController(u, max_elements=100).adapt().elements > 90
    size = space.GetTrueVSize()
    assert offsets.ToList() == [0, size, 2 * size] != [0, u.Size(), 2 * u.Size()]
    block.GetBlock(1).GetDataArray()[:] *= 3
    v.SetFromTrueVector()
    assert values(v) == pytest.approx(values(h1(mesh, lambda x: 3 * x[:, 0])))


def test_a_space_that_the_mesh_or_a_hierarchy_owns_is_not_taken_for_freed(heap):
    mesh = box(3)
    mesh.SetCurvature(2)
    coarse = h1(box(3))
    levels = mfem.FiniteElementSpaceHierarchy(
        coarse.keep_alive.mesh, coarse.FESpace(), False, False
    )
    levels.AddUniformlyRefinedLevel()
    fields = mfem.GridFunction(mesh.GetNodalFESpace()), mfem.GridFunction(levels.GetFinestFESpace())
    heap()
    for field in fields:
        field.Randomize(1)
        assert RefinementController(field, k=1).adapt()


def test_a_submesh_and_its_parent_are_warned_about():
    mesh = mfem.Mesh.MakeCartesian2D(4, 4, mfem.Element.QUADRILATERAL)
    part = mfem.SubMesh.CreateFromDomain(mesh, mfem.intArray([1]))
    for which, message in (part, "is a SubMesh"), (mesh, "SubMesh of this mesh"):
        u = h1(which)
        interpolate(u, front)
        with pytest.warns(UserWarning, match=message):
            RefinementController(u, k=1).adapt()


def test_a_tree_with_an_uneven_split():
    mesh, uneven = box(4), mfem.RefinementArray()
    uneven.Append(mfem.Refinement(5, 3, 0.3))
    mesh.GeneralRefinement(uneven)
    u = l2(mesh, front)
    before = state(u)
    with pytest.raises(ValueError, match="scale other than 0.5"):
        RefinementController(u, fraction=1).adapt()
    assert state(u) == before


@pytest.mark.parametrize("family", [h1, l2])
def test_nodes_that_are_a_block_of_a_lagrangian_state(family):
    mesh = box(4)
    space = family(mesh, components=2).keep_alive
    offsets = mfem.intArray([k * space.GetVSize() for k in range(3)])
    block = mfem.BlockVector(offsets)
    velocity, nodes = (mfem.GridFunction(space, block, offsets[k]) for k in range(2))
    mesh.SetNodalGridFunction(nodes)
    amr = RefinementController(velocity, max_elements=100)
    for step in 1, 2, 3:
        block.GetBlock(1).GetDataArray()[:] *= 2
        interpolate(velocity, lambda x, s=step: np.tanh(20 * (x / 2**s - s / 4)))
        assert amr.adapt()
        assert sum(map(mesh.GetElementVolume, range(mesh.GetNE()))) == pytest.approx(4**step)
        assert np.shares_memory(nodes.GetDataArray(), block.GetDataArray())
