"""Every collection is carried exactly or refused before any change, and the advice given works."""

import mfem.ser as mfem
import numpy as np
import pytest
from mfem_cases import field_on, l2, state

from amr_policy import RefinementController

MERGED, REFINED, REFUSED = "merged", "only refined", "refused"
KINDS = {
    "segments": mfem.Element.SEGMENT,
    "triangles": mfem.Element.TRIANGLE,
    "quads": mfem.Element.QUADRILATERAL,
    "tets": mfem.Element.TETRAHEDRON,
    "wedges": mfem.Element.WEDGE,
    "hexes": mfem.Element.HEXAHEDRON,
}
FATES = {
    ("segments", MERGED): "H1@c_1D_P3 L2Int_T1_1D_P2 ND_1D_P2 Cubic",
    ("segments", REFINED): "H1Pos_1D_P2 QuadraticPos",
    ("segments", REFUSED): "ND_R1D_1D_P2 RT_R1D_1D_P1 L2_T8_1D_P2",
    ("triangles", MERGED): "H1@U_2D_P3 L2Int_T2_2D_P2 RT_2D_P2 ND_2D_P3 GaussLinearDiscont2D",
    ("triangles", REFINED): "ND@GG_2D_P2 RT@Gu_2D_P1 RT0_2D RT_R2D_2D_P1 QuadraticDiscont2D",
    ("triangles", REFUSED): "CrouzeixRaviart RT1_2D RT2_2D RT_Trace_2D_P1 H1_Trace_2D_P1",
    ("quads", MERGED): "ND@GG_2D_P2 RT@Gu_2D_P1 RT@Gi_2D_P0 L2_T5_2D_P2 P1OnQuad",
    ("quads", REFINED): "H1Ser_2D_P3 RT@Gi_2D_P1 ND_R2D_2D_P2 RT2_2D Local_H1_2D_P2",
    ("quads", REFUSED): "H1Ser_2D_P4 L2Int_T8_2D_P1 DG_Iface_2D_P1 ND_Trace_2D_P1",
    ("tets", MERGED): "RT_3D_P1 ND_3D_P1 LinearDiscont3D",
    ("tets", REFINED): "ND_3D_P2 RT@GG_3D_P1 RT0_3D",
    ("tets", REFUSED): "LinearNonConf3D ND1_3D",
    ("wedges", MERGED): "H1_3D_P1 L2_3D_P1 ND_3D_P1 RT_3D_P1",
    ("wedges", REFINED): "L2_3D_P0 L2Int_3D_P1",
    ("hexes", MERGED): "ND@Ug_3D_P2 Quadratic",
    ("hexes", REFINED): "RT1_3D Local_Nedelec1HexFiniteElement",
}


def coarse(shape):
    if shape == "segments":
        mesh = mfem.Mesh.MakeCartesian1D(4)
    elif shape in ("triangles", "quads"):
        mesh = mfem.Mesh.MakeCartesian2D(2, 2, KINDS[shape])
    else:
        mesh = mfem.Mesh.MakeCartesian3D(2, 1, 1, KINDS[shape])
    mesh.EnsureNCMesh(True)
    return mesh


def sampled(field):
    """At fixed points in space."""
    mesh, value, rows = field.FESpace().GetMesh(), mfem.Vector(), []
    x = np.random.default_rng(1).uniform(0.01, 0.99, (25, mesh.Dimension()))
    for element, point in zip(*mesh.FindPoints(x, False)[1:], strict=True):
        mapping = mesh.GetElementTransformation(int(element))
        mapping.SetIntPoint(point)
        field.GetVectorValue(mapping, point, value)
        rows.append(value.GetDataArray().copy())
    return np.array(rows)


@pytest.mark.parametrize(
    ("shape", "name", "fate"),
    [(shape, name, fate) for (shape, fate), names in FATES.items() for name in names.split()],
)
def test_a_field_is_carried_exactly_or_refused(shape, name, fate, capfd):
    mesh = coarse(shape)
    field, noise = field_on(mesh, mfem.FiniteElementCollection.New(name)), l2(mesh, order=1)
    amr, before = RefinementController(noise, k=1), state(field)
    if fate == REFUSED:
        for attempt in amr.track, RefinementController:
            with pytest.raises(ValueError, match=f"cannot carry a field in {name}"):
                attempt(field)
        assert state(field) == before
    else:
        amr.track(field)
        exact = pytest.approx(sampled(field), abs=1e-11)
        for seed in 1, 2:
            noise.Randomize(seed)
            assert amr.adapt().refined
        assert sampled(field) == exact

        amr = RefinementController(noise, max_elements=mesh.GetNE() - 1)
        amr.track(field)
        if fate == MERGED:
            assert amr.adapt().coarsened
        else:
            with pytest.warns(UserWarning, match=f"would corrupt a field in {name}"):
                assert not amr.adapt().coarsened
        assert sampled(field) == exact
    assert "abort" not in "".join(capfd.readouterr())


@pytest.mark.parametrize(("shape", "name"), [("quads", "ND_R2D_2D_P1"), ("segments", "ND_1D_P1")])
def test_a_field_that_cannot_be_observed_can_be_tracked_as_advised(shape, name):
    mesh = coarse(shape)
    field = field_on(mesh, mfem.FiniteElementCollection.New(name))
    with pytest.raises(ValueError, match=r"vector L2 space.*track\(\) this one"):
        RefinementController(field)
    copy, before = l2(mesh, order=1, components=field.VectorDim()), sampled(field)
    copy.ProjectCoefficient(mfem.VectorGridFunctionCoefficient(field))
    amr = RefinementController(copy, k=1, min_depth=1)
    amr.track(field)
    assert amr.adapt()
    assert sampled(field) == pytest.approx(before, abs=1e-12)


def test_true_dofs_that_mfem_would_expand_wrongly_are_refused():
    mesh, true = coarse("triangles"), mfem.Vector()
    field = field_on(mesh, mfem.FiniteElementCollection.New("RT@GG_2D_P1"))
    field.GetTrueDofs(true)
    with pytest.raises(ValueError, match="true dofs cannot hold its fields"):
        RefinementController(l2(mesh)).track(true, true_dofs_of=field)


def test_a_collection_without_hanging_nodes_follows_a_conforming_mesh():
    mesh = mfem.Mesh.MakeCartesian3D(1, 1, 1, mfem.Element.TETRAHEDRON)
    field = field_on(mesh, mfem.ND1_3DFECollection())
    before = sampled(field)
    assert RefinementController(field, k=2).adapt()
    assert sampled(field) == pytest.approx(before, abs=1e-12)
