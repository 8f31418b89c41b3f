"""Labels, moves and settings survive `adapt`."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import mfem.ser as mfem
import numpy as np
import pytest
import sequences
from mfem_cases import bump, front, h1, jittered, l2, mass, moved, settle

from amr_policy import RefinementController
from amr_policy._programs.sim.fields import interpolate
from amr_policy._programs.sim.meshes import box, centres, refine, sizes


@pytest.mark.parametrize("first", range(0, 60, 20))
def test_random_programs_keep_labels_geometry_mass_and_polynomials(first):
    # In a process of their own, or the search for their objects would go through all of pytest's.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        done = list(pool.map(sequences.run, range(first, first + 20)))
    assert sum(run["coarsened"] > 0 for run in done) > 5


def boundary_area(mesh, attribute):
    u, one = h1(mesh, order=1), mfem.ConstantCoefficient(1.0)
    marker = mfem.intArray([int(a + 1 == attribute) for a in range(mesh.bdr_attributes.Max())])
    form = mfem.LinearForm(u.FESpace())
    form.AddBoundaryIntegrator(mfem.BoundaryLFIntegrator(one), marker)
    form.Assemble()
    return form.GetDataArray().sum()


def test_boundary_labels_of_a_tetrahedron_that_nc_limit_splits_twice():
    mesh = box(1, "tet")
    u = l2(mesh, order=1)
    for _ in range(4):  # far beyond the limit that comes later
        refine(u, [np.argmin(np.linalg.norm(centres(mesh) - [0.1, 0.3, 0.2], axis=1))])
    for b in range(mesh.GetNBE()):
        mesh.SetBdrAttribute(b, 10 + mesh.GetBdrAttribute(b))
    mesh.SetAttributes()
    interpolate(u, front)
    RefinementController(u, k=1, nc_limit=1).adapt()
    assert [boundary_area(mesh, a) for a in range(11, 17)] == pytest.approx([1] * 6)


def test_an_inlet_on_half_a_parents_edge_is_not_merged_away():
    mesh = box(2)
    mesh.UniformRefinement()
    mesh.SetBdrAttribute(0, 7)
    mesh.SetAttributes()
    assert RefinementController(l2(mesh, front), max_elements=4).adapt().elements == 7
    assert boundary_area(mesh, 7) == pytest.approx(0.25)


@pytest.mark.parametrize("nodes", [False, True])
@pytest.mark.parametrize("shape", ["quad", "triangle", "hex"])
def test_a_mesh_that_deforms_between_calls_keeps_its_shape_and_mass(shape, nodes):
    mesh = box(4 if shape != "hex" else 3, shape)
    if nodes:
        mesh.EnsureNodes()
    dim = mesh.Dimension()
    u, density, one = l2(mesh, order=1), l2(mesh, front, 1), l2(mesh, lambda x: 1 + 0 * x[:, 0], 1)
    amr = RefinementController(u, max_elements=4 * mesh.GetNE(), max_depth=2)
    amr.track(density, one)
    merged = 0
    for centre in 0.3, 0.5, 0.7, 0.3:
        if nodes:
            x = mesh.GetNodes().GetDataArray()
            x += 0.02 * np.sin(2 * np.pi * x)
        else:
            moved(mesh, lambda x: x + 0.02 * np.sin(2 * np.pi * x))
        corner, before = np.array(mesh.GetVertexArray(mesh.Dimension())), mass(density)
        merged += settle(amr, u, bump([centre] * dim, 0.1), 1)[0].coarsened
        assert mesh.GetVertexArray(mesh.Dimension()) == pytest.approx(corner, abs=1e-14)
        assert mass(density) == pytest.approx(before, rel=1e-12, abs=1e-14)
        assert (mesh.GetNodes() is not None) == nodes
    assert merged


def test_a_move_alone_is_a_reason_to_look_again():
    u = l2(box(8), front)
    amr = RefinementController(u, tolerance=1e-3)
    assert not settle(amr, u, front, 8)[-1]
    assert not amr.adapt()
    moved(u.FESpace().GetMesh(), lambda x: 10 * x)  # the same values now have ten times the error
    assert amr.adapt().refined


@pytest.mark.parametrize("factor", [0.1, 10])
def test_depth_on_a_conforming_mesh_does_not_depend_on_its_scale(factor):
    mesh = mfem.Mesh.MakeCartesian2D(4, 4, mfem.Element.TRIANGLE)
    u, root = h1(mesh, front), sizes(mesh).max()
    amr = RefinementController(u, fraction=1, max_depth=2)
    amr.adapt()
    moved(mesh, lambda x: factor * x)
    assert [bool(amr.adapt()) for _ in range(2)] == [True, False]
    assert sizes(mesh) == pytest.approx(factor * root / 4)


def test_a_kink_between_materials_is_no_error_and_a_kink_within_one_is():
    def slab(x):
        return np.minimum(3 * x[:, 0], 1 + x[:, 0])

    mesh = box(8)
    u = h1(mesh, slab)
    assert RefinementController(u, norm="h1").score().sum() > 1e-6
    for e in np.flatnonzero(centres(mesh)[:, 0] > 0.5).tolist():
        mesh.SetAttribute(e, 2)
    assert not RefinementController(u, norm="h1").score().any()


def test_an_attribute_for_every_element_does_not_blind_the_policy():
    u = l2(jittered(6), front, order=0)
    expected = RefinementController(u).score()
    for e in range(36):
        u.FESpace().GetMesh().SetAttribute(e, e + 1)
    assert RefinementController(u).score().tolist() == expected.tolist()


def test_forms_keep_their_settings():
    mesh = box(4)
    u, pair = h1(mesh, front, order=3), h1(mesh, components=2)
    condensed, nonlinear = mfem.BilinearForm(u.FESpace()), mfem.NonlinearForm(pair.FESpace())
    condensed.EnableStaticCondensation()

    def rollers():
        left, bottom = mfem.intArray(), mfem.intArray()
        pair.FESpace().GetEssentialTrueDofs(mfem.intArray([0, 0, 0, 1]), left, 0)
        pair.FESpace().GetEssentialTrueDofs(mfem.intArray([1, 0, 0, 0]), bottom, 1)
        return sorted(left.ToList() + bottom.ToList())

    nonlinear.SetEssentialTrueDofs(mfem.intArray(rollers()))
    amr = RefinementController(u, max_elements=100)
    amr.track(condensed, nonlinear)
    assert amr.adapt()
    assert condensed.StaticCondensationIsEnabled()
    assert nonlinear.GetEssentialTrueDofs().ToList() == rollers()

    nonlinear.SetEssentialTrueDofs(mfem.intArray([7]))
    with pytest.warns(UserWarning, match="SetEssentialTrueDofs again") as caught:
        settle(amr, u, bump([0.2, 0.7]), 1)
    assert "amr_policy" not in caught[0].filename.split("/")[-2:]
