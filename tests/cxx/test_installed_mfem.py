"""amr_policy.hpp against the builds of MFEM that AMR_POLICY_MFEM names, serial or parallel.

CXXFLAGS=-fsanitize=address, with ASAN_OPTIONS=detect_leaks=0, runs them under the sanitizer.
"""

import pytest
from builds import INSTALLED, Driver, compile_definitions, mfem_at
from comparing import assert_alike, play_all, refusals
from scripts import ANY_RANKS, HEX, QUAD, REFUSALS, SCRIPTS

if not INSTALLED:
    pytest.skip("set AMR_POLICY_MFEM to the prefix of an installed MFEM", allow_module_level=True)


@pytest.fixture(scope="module", params=INSTALLED, ids=str)
def build(request, tmp_path_factory):
    mfem = mfem_at(request.param)
    definitions = compile_definitions(mfem, tmp_path_factory.mktemp("definitions"))

    def build(parallel):
        if parallel and not mfem.mpiexec:
            pytest.skip("this MFEM is serial")
        return Driver.build(mfem, tmp_path_factory.mktemp("driver"), definitions, parallel)

    return build


@pytest.fixture(scope="module")
def serial_replies(build):
    return play_all(build(parallel=False), SCRIPTS)


@pytest.fixture(scope="module")
def parallel(build):
    return build(parallel=True)


@pytest.fixture(scope="module", params=[1, 2, 4], ids="on_{}_ranks".format)
def parallel_replies(request, parallel):
    return play_all(parallel, ANY_RANKS, request.param)


@pytest.mark.parametrize("name", SCRIPTS)
def test_serial_classes_do_as_python_does(serial_replies, name):
    assert_alike(SCRIPTS[name], serial_replies[name])


@pytest.mark.parametrize("name", ANY_RANKS)
def test_a_parmesh_becomes_pythons_serial_mesh(parallel_replies, name):
    assert_alike(ANY_RANKS[name], parallel_replies[name], ordered=False)
    assert len(refusals(parallel_replies[name])) == (name in REFUSALS)


def test_one_ranks_mistake_is_refused_on_all_and_changes_nothing(parallel):
    start = [*QUAD.start, QUAD.field(), "project"]
    scripts = {
        "options": [*start, "controller u k_plus_rank=1"],
        "NaN": [*start, "controller u", "times u nan 1", "adapt", "project", "dump", "adapt"],
        "stale": [*start, "controller u", "refine 3 0.5", "adapt"],
        "conforming": [start[0].replace(" 1 0", " 0 0"), *start[1:], "controller u", "adapt"],
        "axes in 3D": [*HEX.start, HEX.field(), "controller u anisotropic=1"],
        "separate meshes": ["separate_meshes 20"],
    }
    replies = play_all(parallel, scripts, ranks=2)
    causes = {
        "options": "the ranks differ in k",
        "NaN": "NaN",
        "axes in 3D": "leave out anisotropic",
        "stale": "was not updated",
        "conforming": "call EnsureNCMesh(True)",
    }
    for name, cause in causes.items():
        ((first, second),) = refusals(replies[name])
        assert first == second
        assert cause in first
    *_, dump, again = replies["NaN"]
    assert sum(len(reply["rows"]) for reply in dump) == QUAD.count < again[0]["value"][2]
    assert [reply["value"] for reply in replies["separate meshes"][0]] == [[4], [16]]
