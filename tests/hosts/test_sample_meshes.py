import mfem.ser as mfem
import numpy as np
import pytest
from mfem_cases import DATA, h1, l2, mass, state, values

from amr_policy import RefinementController
from amr_policy._programs.sim.meshes import sample

NAMES = sorted(path.name for path in DATA.iterdir() if path.suffix in (".mesh", ".msh"))


def as_function(x):
    return 1 + x @ np.arange(1, x.shape[1] + 1)


@pytest.mark.parametrize("name", NAMES)
def test_adapt_refines_and_keeps_the_function(name):
    mesh = sample(name)
    if mesh.NURBSext:
        mesh.SetCurvature(2)
    u = h1(mesh, lambda x: np.sin(x.sum(axis=1)))
    before = state(u)
    if mesh.HasGeometry(mfem.Geometry.PYRAMID):
        with pytest.raises(ValueError, match="pyramids"):
            RefinementController(u, k=2)
        assert state(u) == before
        return

    amr = RefinementController(u, k=2)
    flow = np.ones(mesh.SpaceDimension()), 0.7
    for scores in amr.score(), amr.score(*flow):
        assert scores.shape == (mesh.GetNE(),)
        assert np.isfinite(scores).all()
    assert len(amr.mark(2)) == min(2, mesh.GetNE())
    assert state(u) == before

    # The coordinates lie in an L2 space of the mesh's order, and so does a linear function.
    order = 1 if mesh.GetNodes() is None else mesh.GetNodalFESpace().GetMaxElementOrder()
    linear = l2(mesh, as_function, order)
    amr.track(linear)
    integral = mass(u)
    result = amr.adapt()
    assert result.elements == mesh.GetNE() > before[0]
    assert u.Size() == u.FESpace().GetVSize()
    assert mass(u) == pytest.approx(integral, rel=1e-4, abs=1e-6)
    expected = values(l2(mesh, as_function, order))
    assert np.abs(linear.GetDataArray() - expected).max() < 1e-9 * np.abs(expected).max()


@pytest.mark.parametrize(
    "name",
    [
        "star-mixed-p2.mesh",
        "square-disc-p3.mesh",
        "periodic-hexagon.mesh",
        "periodic-annulus-sector.msh",
        "amr-quad.mesh",
        "beam-quad-amr.mesh",
        "fichera-mixed-p2.mesh",
        "fichera-q2.mesh",
        "escher-p2.mesh",
        "toroid-wedge.mesh",
        "beam-wedge.mesh",
        "inline-segment.mesh",
        "periodic-segment.mesh",
    ],
)
def test_a_budget_coarsens_and_conserves_mass(name):
    mesh = sample(name)
    mesh.EnsureNCMesh(True)
    roots = mesh.GetNE()
    mesh.UniformRefinement()
    u = l2(mesh, lambda x: 2 + np.tanh(6 * x[:, 0] - 1), order=1)
    before, budget = mass(u), (roots + mesh.GetNE()) // 2
    result = RefinementController(u, max_elements=budget).adapt()
    assert result.coarsened > 0
    assert mesh.GetNE() <= budget
    assert mass(u) == pytest.approx(before, rel=1e-12)
