import mfem.ser as mfem
import numpy as np
import pytest
from mfem_cases import bump, field_on, front, h1, l2, largest_depth_step, settle

from amr_policy import RefinementController
from amr_policy._programs.sim.fields import follow_mesh, interpolate, l2_error
from amr_policy._programs.sim.meshes import box, centres, depths, sample, sizes


def uniformly_refined(mesh, times):
    for _ in range(times):
        mesh.UniformRefinement()
    return mesh


def test_k_fraction_and_their_cap():
    for options, refined, reason in [
        ({}, 10, "marked"),
        ({"k": 7}, 7, "marked"),
        ({"fraction": 0.25}, 25, "marked"),
        ({"k": 50, "max_elements": 120}, 6, "max_elements"),
        ({"k": 5, "max_depth": 0}, 0, "max_depth"),
    ]:
        result = RefinementController(h1(box(10), front), **options).adapt()
        assert (result.refined, result.coarsened, result.reason) == (refined, 0, reason)
        assert result.elements == 100 + 3 * refined
        assert bool(result) == (refined > 0)


def test_one_call_moves_the_mesh_by_several_levels():
    mesh = box(8)
    u = l2(mesh)
    amr = RefinementController(u, max_elements=250, max_depth=3)
    settle(amr, u, bump([0.25, 0.25]))
    interpolate(u, bump([0.75, 0.75]))
    result = amr.adapt()
    depth, x = depths(mesh), centres(mesh)
    assert result.coarsened > 0
    assert 240 <= result.elements <= 250
    assert depth[(x < 0.45).all(axis=1)].max() == 0
    assert depth[(x > 0.6).all(axis=1)].max() >= 2


def test_coarsening_a_uniform_mesh_keeps_the_feature():
    feature = bump([0.4, 0.6], 0.03)
    u = l2(uniformly_refined(box(8), 3), feature)
    before = l2_error(u, feature)
    assert RefinementController(u, max_elements=400, max_depth=3).adapt().elements <= 400
    assert l2_error(u, feature) < 1.1 * before


@pytest.mark.parametrize("options", [{"max_elements": 600}, {"tolerance": 1e-3}])
@pytest.mark.parametrize("flow", [{}, {"velocity": [1, 0.2], "horizon": 0.1}])
@pytest.mark.parametrize("space", [h1, l2])
def test_a_steady_field_comes_to_rest(space, flow, options):
    u = space(box(8))
    amr = RefinementController(u, max_depth=4, **options)
    assert not any(settle(amr, u, front, 10, **flow)[5:])


def test_an_untouched_field_is_left_alone():
    u = l2(box(8), front)
    amr = RefinementController(u, max_elements=400)
    assert amr.adapt()
    again = amr.adapt()
    assert (bool(again), again.reason) == (False, "max_elements")


def test_a_slow_feature_is_not_mistaken_for_a_steady_one():
    u = l2(box(8))
    amr = RefinementController(u, max_elements=300, max_depth=3)
    settle(amr, u, bump([0.3, 0.5]))
    first = l2_error(u, bump([0.3, 0.5]))
    for x in np.linspace(0.3, 0.55, 120):
        settle(amr, u, bump([x, 0.5]), 1)
        assert l2_error(u, bump([x, 0.5])) < 2 * first


@pytest.mark.parametrize("tolerance", [3e-3, 1e-4])
@pytest.mark.parametrize("start", [0, 4])
def test_a_tolerance_is_met_from_either_side(start, tolerance):
    u = h1(uniformly_refined(box(8), start))
    results = settle(RefinementController(u, tolerance=tolerance), u, front)
    assert results[-1].reason == "tolerance"
    assert 0.5 < l2_error(u, front) / tolerance < 2


def test_an_unreachable_tolerance_says_what_stopped_it():
    for options, reason in ({"max_elements": 200}, "max_elements"), ({"max_depth": 1}, "max_depth"):
        u = h1(box(8), front)
        assert RefinementController(u, tolerance=1e-12, **options).adapt().reason == reason
    result = RefinementController(h1(box(4), front, order=1), tolerance=1e-12).adapt()
    assert (result.reason, result.elements <= 100_000) == ("growth", True)


def test_constant_fields_and_small_budgets_go_back_to_the_roots():
    constant = l2(uniformly_refined(box(4), 2), lambda x: np.ones(len(x)))
    assert RefinementController(constant, max_elements=1000).adapt().elements == 16
    assert constant.GetDataArray() == pytest.approx(1)
    result = RefinementController(l2(uniformly_refined(box(4), 2), front), max_elements=5).adapt()
    assert (result.elements, result.reason) == (16, "max_elements")


@pytest.mark.parametrize(
    ("shape", "budget"), [("quad", 333), ("triangle", 400), ("hex", 900), ("tet", 1500)]
)
def test_refinements_forced_by_nc_limit_count_against_the_budget(shape, budget):
    mesh = box(4, shape)
    u = l2(mesh, order=1)
    amr = RefinementController(u, max_elements=budget, nc_limit=1, max_depth=5)
    for x in 0.3, 0.3, 0.3, 0.45, 0.6, 0.6:
        (result,) = settle(amr, u, bump([x, 0.4, 0.5][: mesh.Dimension()], 0.06), 1)
        assert result.elements == mesh.GetNE() <= budget
        assert largest_depth_step(mesh) <= 1
    assert mesh.GetNE() > 0.85 * budget


def test_materials_are_never_merged():
    mesh = uniformly_refined(box(2), 2)
    inside = np.flatnonzero(np.linalg.norm(centres(mesh) - 0.4, axis=1) < 0.2)
    for element in inside.tolist():
        mesh.SetAttribute(element, 2)
    mesh.SetAttributes()
    assert RefinementController(l2(mesh, front), max_elements=4).adapt().coarsened
    second = mesh.GetAttributeArray() == 2
    assert (sizes(mesh)[second] ** 2).sum() == pytest.approx(len(inside) / 64)


def test_a_conforming_simplex_mesh_stays_conforming():
    mesh = mfem.Mesh.MakeCartesian2D(6, 6, mfem.Element.TRIANGLE)
    u, root = h1(mesh), sizes(mesh).max()
    amr = RefinementController(u, max_elements=900, max_depth=2)
    with pytest.warns(UserWarning, match="EnsureNCMesh"):
        settle(amr, u, front)
    assert mesh.Conforming()
    assert 400 < mesh.GetNE() <= 900
    assert sizes(mesh).min() >= root / 4 / 1.42  # closing the mesh may halve an element once more


@pytest.mark.parametrize("case", ["bernstein", "anisotropic", "nedelec"])
def test_unsafe_coarsening_is_left_out_with_a_warning(case):
    mesh = {
        "bernstein": lambda: uniformly_refined(box(3), 1),
        "anisotropic": lambda: sample("fichera-amr.mesh"),
        "nedelec": lambda: uniformly_refined(box(1, "tet"), 1),
    }[case]()
    basis = mfem.BasisType.Positive if case == "bernstein" else mfem.BasisType.GaussLobatto
    u = field_on(mesh, mfem.H1_FECollection(2, mesh.Dimension(), basis))
    u.Assign(1.0)
    amr = RefinementController(u, max_elements=mesh.GetNE() // 2)
    if case == "nedelec":
        amr.track(field_on(mesh, mfem.ND_FECollection(2, 3)))
    with pytest.warns(UserWarning, match="refining only"):
        assert not amr.adapt()
    assert u.GetDataArray() == pytest.approx(1)


@pytest.mark.parametrize("options", [{"max_elements": 300}, {"tolerance": 2e-3}, {"max_depth": 1}])
def test_apply_stands_in_for_a_threshold_refiner(options):
    mesh = mfem.Mesh.MakeCartesian2D(4, 4, mfem.Element.QUADRILATERAL)
    u = h1(mesh, front)
    amr = RefinementController(u, **options)
    for _ in range(60):
        size, elements = u.Size(), mesh.GetNE()
        assert amr.Apply(mesh) == amr.Refined() == (mesh.GetNE() > elements) != amr.Stop()
        assert u.Size() == size
        if amr.Stop():
            break
        follow_mesh(u)
        interpolate(u, front)
    assert amr.Stop()
    assert 16 < mesh.GetNE() <= options.get("max_elements", 1000)
    amr.Reset()
    assert not amr.Stop()
