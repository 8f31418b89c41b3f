"""The loss of a merge as it is measured on the field, against projections by MFEM's matrices."""

import mfem.ser as mfem
import numpy as np
import pytest
from mfem_cases import h1, jittered

from amr_policy import RefinementController
from amr_policy._estimate.merging import merge_losses
from amr_policy._programs.sim.fields import follow_mesh
from amr_policy._programs.sim.meshes import box, sample
from amr_policy._workshop import take_snapshot


def measured(u, norm):
    seen, families = take_snapshot(u), RefinementController(u)._host.families()
    return merge_losses(seen.mesh, seen.field, families, norm)


def split(u, axes=7):
    """Every element, so that the field stays as it is."""
    mesh, marks = u.FESpace().GetMesh(), mfem.RefinementArray()
    for element in range(mesh.GetNE()):
        marks.Append(mfem.Refinement(element, axes))
    mesh.GeneralRefinement(marks, 1)
    follow_mesh(u)


@pytest.mark.parametrize(
    ("mesh", "axes"),
    [
        (lambda: jittered(3), 7),
        (lambda: jittered(3), 2),
        (lambda: jittered(3, "triangle"), 7),
        (lambda: jittered(2, "hex"), 7),
        (lambda: jittered(2, "tet"), 7),
        (lambda: sample("fichera-mixed.mesh"), 7),
        (lambda: sample("star-q3.mesh"), 7),
        (lambda: sample("star-surf.mesh"), 7),
        (lambda: sample("inline-segment.mesh"), 7),
    ],
)
def test_only_what_the_parents_cannot_hold_is_lost(mesh, axes):
    mesh = mesh()
    mesh.EnsureNCMesh(True)
    u = h1(mesh, components=2)
    split(u, axes)
    held = measured(u, "h1")
    u.Randomize(2)
    assert held.max() < 1e-18 * measured(u, "h1").min()


@pytest.mark.parametrize("shape", ["quad", "triangle", "tet"])
@pytest.mark.parametrize("norm", ["l2", "h1"])
def test_it_is_the_distance_to_the_parents_polynomials(shape, norm):
    mesh = box(1, shape)
    dim = mesh.Dimension()
    space = mfem.FiniteElementSpace(mesh, mfem.L2_FECollection(2, dim))
    coarse = [mfem.GridFunction(space) for _ in range(space.GetVSize())]
    for k, function in enumerate(coarse):
        function.GetDataArray()[:] = np.arange(len(coarse)) == k
    mesh.GeneralRefinement(mfem.intArray(list(range(mesh.GetNE()))))
    space.Update()
    for function in coarse:
        function.Update()
    parents = np.array([function.GetDataArray() for function in coarse]).T

    def matrix(integrator):
        form = mfem.BilinearForm(space)
        form.AddDomainIntegrator(integrator)
        form.Assemble()
        form.Finalize()
        return form.SpMat().ToDenseMatrix().GetDataArray().copy()

    u, mass = mfem.GridFunction(space), matrix(mfem.MassIntegrator())
    u.Randomize(1)
    values = u.GetDataArray()
    lost = values - parents @ np.linalg.solve(parents.T @ mass @ parents, parents.T @ mass @ values)
    form = mass if norm == "l2" else matrix(mfem.DiffusionIntegrator())
    assert measured(u, norm).sum() == pytest.approx(lost @ form @ lost, rel=1e-9)
