"""Real MPI runs. Each script checks itself on every rank; a failure on one aborts them all."""

import importlib.util
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

HERE = Path(__file__).parent
PACKAGE = Path(importlib.util.find_spec("mfem").origin).parent
needs_parallel_mfem = pytest.mark.skipif(
    not list(PACKAGE.glob("_par/_pmesh*.so")),
    reason="mfem.par is missing: the mfem wheel is serial, so build PyMFEM with MPI to run this",
)


def mpiexec(ranks, script, *arguments):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    command = [shutil.which("mpiexec", path=path), "-n", str(ranks), sys.executable, "-m", "mpi4py"]
    environment = os.environ | {"OMPI_MCA_rmaps_base_oversubscribe": "1"}
    done = subprocess.run(
        [*command, str(script), *arguments],
        capture_output=True,
        text=True,
        timeout=600,
        env=environment,
        stdin=subprocess.DEVNULL,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_serial_meshes_share_one_selection():
    assert "all 3 ranks agree" in mpiexec(3, HERE / "shared_budget.py")


@needs_parallel_mfem
@pytest.mark.parametrize("ranks", [1, 2, 4])
def test_a_parmesh_adapts_as_the_serial_mesh_does(ranks):
    assert f"all {ranks} ranks agree" in mpiexec(ranks, HERE / "partitioned.py")


@needs_parallel_mfem
@pytest.mark.parametrize("ranks", [1, 3])
def test_a_parmesh_keeps_labels_geometry_mass_and_polynomials(ranks):
    assert "all kept" in mpiexec(ranks, HERE.parent / "support" / "sequences.py", "0", "20", "par")


@needs_parallel_mfem
def test_mistakes_on_a_parmesh_are_raised_on_all_ranks():
    assert "all 3 ranks agree" in mpiexec(3, HERE / "mistakes.py")


@needs_parallel_mfem
def test_the_parallel_example_gives_the_same_error_on_any_number_of_ranks():
    example = HERE.parents[1] / "examples" / "parallel_advection.py"
    one, two = (float(re.search(r"L2 error (\S+)", mpiexec(n, example))[1]) for n in (1, 2))
    assert one < 5e-3
    assert two == pytest.approx(one, rel=0.02)
