"""Files that released versions have saved keep loading.

Run as a program, with tests/support on PYTHONPATH, this writes the files of a new format. Those of
a released format never change.
"""

from pathlib import Path

import mfem.ser as mfem
import pytest
from mfem_cases import bump, l2

from amr_policy import RefinementController
from amr_policy._programs.sim.fields import interpolate
from amr_policy._programs.sim.meshes import box, centres, depths
from amr_policy._restart.file import FORMAT

FIXTURES = Path(__file__).parents[1] / "fixtures"
OPTIONS = {"max_elements": 100, "max_depth": 2, "interval": 0.1}
DT, SAVED_AT = 0.01, 14  # it was last remeshed at step 10


def pulse(i):
    return bump([0.25 + i * DT, 0.3], 0.06)


def remeshes(amr, u, first, last):
    steps = []
    for i in range(first, last):
        steps += [i] * bool(amr.step(i * DT))
        interpolate(u, pulse(i + 1))
    return steps


@pytest.mark.filterwarnings("error:.*not exact")
@pytest.mark.parametrize("number", range(1, FORMAT + 1))
def test_a_run_resumes_with_its_schedule_and_its_motion(number):
    folder = FIXTURES / f"saved-{number}"
    mesh = mfem.Mesh(str(folder / "run.mesh"), 1, 0, False)
    u = mfem.GridFunction(mesh, str(folder / "run.gf"))
    amr = RefinementController(u, **OPTIONS)
    amr.load(folder / "run.amr")
    assert remeshes(amr, u, SAVED_AT, 21) == [20]
    assert mesh.GetNE() <= 100
    finest = centres(mesh)[depths(mesh) == 2]
    assert finest[:, 0].mean() == pytest.approx(0.5, abs=0.04)  # halfway to the next remesh


def write_fixture():
    u = l2(mesh := box(4, "quad"), pulse(0))
    amr = RefinementController(u, **OPTIONS)
    amr.fit(lambda: interpolate(u, pulse(0)))
    assert remeshes(amr, u, 0, SAVED_AT)[-1] == 10
    (folder := FIXTURES / f"saved-{FORMAT}").mkdir()
    mesh.Print(str(folder / "run.mesh"), 17)
    u.Save(str(folder / "run.gf"), 17)
    amr.save(folder / "run.amr")


if __name__ == "__main__":
    write_fixture()
