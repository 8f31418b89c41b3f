import pytest
from test_mpi import HERE, mpiexec, needs_parallel_mfem


@needs_parallel_mfem
@pytest.mark.parametrize("ranks", [1, 3])
def test_several_fields_and_their_state_on_a_parmesh(ranks):
    assert f"all {ranks} ranks agree" in mpiexec(ranks, HERE / "several_fields.py")
