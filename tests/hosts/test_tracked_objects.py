import gc

import mfem.ser as mfem
import numpy as np
import pytest
from mfem_cases import bump, field_on, front, h1, l2, settle, state, values

from amr_policy import RefinementController
from amr_policy._programs.sim.fields import interpolate
from amr_policy._programs.sim.meshes import box


def wander(amr, u):
    """Refine in one place, then coarsen it and refine in another."""
    dim = u.FESpace().GetMesh().Dimension()
    results = settle(amr, u, bump([0.3] * dim, 0.1), 2) + settle(amr, u, bump([0.7] * dim, 0.1), 2)
    assert sum(result.coarsened for result in results) > 0


@pytest.mark.parametrize("shape", ["quad", "triangle", "hex", "tet"])
@pytest.mark.parametrize("family", [mfem.ND_FECollection, mfem.RT_FECollection])
def test_vector_elements_survive_coarsening(shape, family):
    class Turning(mfem.VectorPyCoefficient):
        def EvalValue(self, x):
            turn = np.zeros(len(x))
            turn[:2] = -x[1], x[0]
            return 1 + (turn if family is mfem.ND_FECollection else x)

    mesh = box(3, shape)
    u, flux = l2(mesh, order=1), field_on(mesh, family(1, mesh.Dimension()))
    exact = Turning(mesh.Dimension())
    flux.ProjectCoefficient(exact)
    amr = RefinementController(u, max_elements=3 * mesh.GetNE(), max_depth=2)
    amr.track(flux)
    wander(amr, u)
    expected = mfem.GridFunction(flux.FESpace())
    expected.ProjectCoefficient(exact)
    assert flux.GetDataArray() == pytest.approx(expected.GetDataArray(), abs=1e-11)


def test_forms_assemble_on_the_new_mesh():
    mesh, one = box(4), mfem.ConstantCoefficient(1.0)
    u, other = h1(mesh), l2(mesh, order=1)
    square, load = mfem.BilinearForm(u.FESpace()), mfem.LinearForm(other.FESpace())
    mixed = mfem.MixedBilinearForm(u.FESpace(), other.FESpace())
    square.AddDomainIntegrator(mfem.MassIntegrator())
    mixed.AddDomainIntegrator(mfem.MixedScalarMassIntegrator())
    load.AddDomainIntegrator(mfem.DomainLFIntegrator(one))
    square.Assemble()
    amr = RefinementController(u, max_elements=80)
    amr.track(square, load, mixed)  # the second space comes with its forms
    wander(amr, u)
    for form in square, load, mixed:
        form.Assemble()
    assert load.GetDataArray().sum() == pytest.approx(1)
    for form in square, mixed:
        form.Finalize()
        assert form.SpMat().GetDataArray().sum() == pytest.approx(1)


def euler_state(mesh):
    collection = mfem.L2_FECollection(1, 2)
    spaces = [mfem.FiniteElementSpace(mesh, collection, n) for n in (1, 2, 4)]
    offsets = mfem.intArray([k * spaces[0].GetNDofs() for k in range(5)])
    block = mfem.BlockVector(offsets)
    starts = [(0, 0), (1, 1), (0, 3), (2, 0)]
    fields = [mfem.GridFunction(spaces[s], block, offsets[k]) for s, k in starts]
    interpolate(fields[3], lambda x: np.stack([front(x), x[:, 0], x[:, 1], x.sum(axis=1)], axis=1))
    return block, offsets, fields, spaces


@pytest.mark.parametrize("name_the_block", [True, False])
@pytest.mark.parametrize("whole", [True, False])
def test_fields_stay_inside_their_block_vector(whole, name_the_block):
    mesh = box(4)
    block, offsets, (density, momentum, energy, everything), spaces = euler_state(mesh)
    amr = RefinementController(density, max_elements=100)
    amr.track(momentum, energy, *[everything] * whole, *[block, offsets] * name_the_block)
    wander(amr, density)
    gc.collect()
    size = density.Size()
    assert [block.BlockSize(k) for k in range(4)] == [size] * 4
    assert offsets.ToList() == [k * size for k in range(5)]
    assert block.GetBlock(3).GetDataArray() == pytest.approx(
        values(l2(mesh, lambda x: x.sum(1), 1))
    )
    block.GetDataArray()[:] = np.arange(4 * size)
    assert (density[0], momentum[0], energy[0]) == (0, size, 3 * size)


def test_a_view_of_one_component_stays_a_view():
    mesh = box(4)
    pair = l2(mesh, lambda x: np.stack([x[:, 0], front(x)], axis=1), components=2)
    scalars = l2(mesh).keep_alive
    second = mfem.GridFunction(scalars, pair, scalars.GetNDofs())
    wander(RefinementController(second, max_elements=100), second)
    first, last = np.split(pair.GetDataArray(), 2)
    assert first == pytest.approx(values(l2(mesh, lambda x: x[:, 0])))
    assert np.shares_memory(last, second.GetDataArray())


def test_a_block_without_a_field_is_refused_before_it_goes_stale():
    block, offsets, fields, spaces = euler_state(box(4))
    density = fields[0]
    del fields[1:]
    before = state(density)
    with pytest.raises(ValueError, match="every block"):
        RefinementController(density, k=2).adapt()
    assert state(density) == before


def test_the_controller_keeps_alive_what_the_user_lets_go():
    def make():
        mesh = box(6)
        space = mfem.FiniteElementSpace(mesh, mfem.H1_FECollection(2, 2))
        u = mfem.GridFunction(space)
        interpolate(u, front)
        amr = RefinementController(u, k=3)
        other = mfem.FiniteElementSpace(mesh, mfem.L2_FECollection(1, 2))
        amr.track(mfem.GridFunction(other))
        return amr

    amr = make()
    gc.collect()
    litter = [h1(box(3)) for _ in range(20)]
    assert [amr.adapt().elements for _ in litter[:3]] == [45, 54, 63]


def test_a_space_that_was_freed_is_named():
    mesh, collection = box(3), mfem.H1_FECollection(1, 2)
    u = mfem.GridFunction(mfem.FiniteElementSpace(mesh, collection))
    with pytest.raises(ValueError, match="freed"):
        RefinementController(u)


def test_a_field_read_from_a_file_owns_its_space(tmp_path):
    mesh = box(4)
    h1(mesh, front).Save(str(tmp_path / "u.gf"))
    u = mfem.GridFunction(mesh, str(tmp_path / "u.gf"))
    assert RefinementController(u, k=2).adapt().elements == 22
