"""`amr-policy mark` on values and coordinates that were saved with few digits."""

import mfem.ser as mfem
import numpy as np
import pytest
from mfem_cases import h1, moved

from amr_policy import RefinementController
from amr_policy._programs.files.rounding import EXACT, rounding_of
from amr_policy._programs.sim.fields import interpolate, squared_errors
from amr_policy._programs.sim.meshes import box

pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")


def front(x):
    return np.tanh(25 * (x[:, 0] + 0.37 * x[:, 1] ** 2 - 0.53))


def collection(folder, field):
    """As MFEM saves it by default: with 6 digits."""
    output = mfem.VisItDataCollection("run", field.FESpace().GetMesh())
    output.SetPrefixPath(str(folder))
    output.RegisterField("u", field)
    output.Save()
    return folder / "run_000000.mfem_root"


def test_marks_follow_a_front_that_is_near_the_rounding(tmp_path, warned):
    def temperature(x):
        return 300 + front(x) + x @ [0.73, 0.41]

    field = h1(box(48), temperature, order=3)
    errors = squared_errors(field, temperature)
    result, warning = warned(collection(tmp_path, field))
    field.GetDataArray()[:] = field.GetDataArray().round(3)
    undiscounted = RefinementController(field).mark(len(result["marks"]))
    best = np.sort(errors)[-len(undiscounted) :].sum()
    assert errors[result["marks"]].sum() > max(0.6 * best, 2 * errors[undiscounted].sum())
    assert "the field has 6 digits" in warning
    assert "SetPrecision(16)" in warning


def test_six_digits_that_suffice_change_nothing(tmp_path, mark):
    field = h1(box(12), lambda x: 300 + 50 * front(x))
    result, controller = mark(collection(tmp_path, field)), RefinementController(field)
    marks = controller.mark(len(result["marks"]))
    np.testing.assert_allclose(np.take(result["scores"], marks), controller.score()[marks], 0.05)


def test_rounded_coordinates_are_named(tmp_path, warned):
    mesh = moved(mfem.Mesh.MakeCartesian2D(7, 7, mfem.Element.QUADRILATERAL), lambda x: x + 500)
    interpolate(field := h1(mesh), lambda x: np.sin(0.1 * (x[:, 0] - 500)))
    mesh.Save(str(tmp_path / "m"), 6)
    field.Save(str(tmp_path / "u"), 17)
    assert "warning: the mesh has 6 digits" in warned(tmp_path / "m", tmp_path / "u")[1]


@pytest.mark.parametrize(
    ("form", "steps"),
    [(".6g", [1e-3, 1e-8]), (".7e", [1e-5, 1e-10]), (".3f", [1e-3, 1e-3])],
)
def test_the_step_is_read_from_the_digits(form, steps):
    values = np.array([float(format(value, form)) for value in np.geomspace(1e-3, 300, 99)])
    np.testing.assert_allclose(rounding_of(values).step(np.array([250, 0.002])), steps)


@pytest.mark.parametrize(
    "values", [[0, 0.5, 1], np.arange(200), np.arange(129) / 128, np.sqrt(np.arange(50))]
)
def test_exact_values_are_not_taken_for_rounded(values):
    assert rounding_of(np.array(values, float)) == EXACT
