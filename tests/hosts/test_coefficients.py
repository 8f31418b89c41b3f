"""A GridFunction as values at the centres of the elements."""

import mfem.ser as mfem
import numpy as np
import pytest
from mfem_cases import field_on, h1, jittered, l2

from amr_policy._hosts.common.coefficients import read_scalar
from amr_policy._hosts.pymfem.program import PyMFEMProgram
from amr_policy._programs.sim.meshes import box, centres


def read(field, mesh):
    return read_scalar(field, mesh, PyMFEMProgram())


@pytest.mark.parametrize("family", [h1, l2])
@pytest.mark.parametrize("shape", ["quad", "triangle", "hex"])
def test_a_scalar_field_is_read_at_the_centres(family, shape):
    mesh = jittered(3, shape)
    field = family(mesh, lambda x: 1 + x[:, 0] * x[:, 1])
    assert read(field, mesh) == pytest.approx(1 + np.prod(centres(mesh)[:, :2], axis=1))


def test_other_fields_are_refused():
    mesh = box(3)
    scalar = h1(mesh)
    for field, message in [
        (h1(mesh, components=2), "a vector field"),
        (field_on(mesh, mfem.RT_FECollection(0, 2)), "a vector field"),
        (mfem.ComplexGridFunction(scalar.FESpace()), "a complex field"),
        (h1(box(3)), "another mesh"),
        (mfem.GridFunction(), "no space"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(field, mesh)
    mesh.GeneralRefinement(mfem.intArray([0]))
    for update in scalar.FESpace().Update, scalar.Update:
        with pytest.raises(ValueError, match="weight or a depth was not updated"):
            read(scalar, mesh)
        update()
    assert len(read(scalar, mesh)) == 12
