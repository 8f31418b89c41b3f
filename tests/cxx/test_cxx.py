"""amr_policy.hpp against the wheel's MFEM. One file, so that all its tests share one build."""

import pytest
from builds import (
    PATH,
    WARNINGS,
    WHEEL,
    Driver,
    bare_environment,
    build_examples,
    config,
    mfem_at,
    run,
    shell,
    snippets,
)
from comparing import assert_alike, play_all, play_in, refusals
from restarts import ACROSS_LANGUAGES, RUNS, assert_exact, stage
from scripts import HEX, QUAD, REFUSALS, SCRIPTS

SMALL = [*QUAD.start, QUAD.field(), "project", "controller u max_elements=60"]
MFEM_DIR = str(WHEEL / "lib/cmake/mfem")


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    return build_examples(tmp_path_factory.mktemp("examples"), MFEM_DIR)


@pytest.fixture(scope="module")
def driver(examples, tmp_path_factory):
    folder = tmp_path_factory.mktemp("driver")
    return Driver.build(mfem_at(WHEEL), folder, examples / "libcontroller.a")


@pytest.fixture(scope="module")
def saved_by_python(driver):
    scripts = stage("unbroken", "python", ACROSS_LANGUAGES)
    return {name: play_in(driver.folder, script) for name, script in scripts.items()}


@pytest.fixture(scope="module")
def replies(driver, saved_by_python):
    """One process plays all this, and then ends with a controller still alive."""
    count = "python gc.collect(); counts += len(gc.get_objects()), sys.getallocatedblocks()"
    more = {
        **stage("unbroken", "cxx", ACROSS_LANGUAGES),
        **stage("resumed", "python", ACROSS_LANGUAGES),
        "streams": [*SMALL, "save_stream both", "load_stream both", "load_stream missing"]
        + [
            "save_stream missing/file",
            "python open('both', 'r+').truncate(200)",
            "load_stream both",
        ],
        "Vector": [*SMALL, "weights 1", "controller u max_depth=array"],
        "released": [*SMALL[:-1], "released u"],
        "exceptions": [
            *[*SMALL, "dump", "fit_throws", "controller u weight=throws", "dump"],
            *["controller u norm=energy", "controller u k=2", "adapt"],
        ],
        "memory": [
            *[*SMALL, "python import gc, sys; counts = []"],
            *[*QUAD.wandering(0, 40), count, *QUAD.wandering(40, 140), count],
            "python assert counts[2] - counts[0] < 100 and counts[3] - counts[1] < 1000",
        ],
        "imports": ["python assert not {'mfem', 'mpi4py', 'torch'} & set(sys.modules)"],
        "after": ["process", "usage"],
    }
    return play_all(driver, {"before": ["process"]} | SCRIPTS | more)


def values(replies):
    return [reply["value"] for (reply,) in replies]


@pytest.mark.parametrize("name", SCRIPTS)
def test_cxx_and_python_do_the_same(replies, name):
    assert_alike(SCRIPTS[name], replies[name])
    assert len(refusals(replies[name])) == (name in REFUSALS)


@pytest.mark.parametrize("name", ["anisotropic", "anisotropic in 3D"])
def test_elements_are_split_along_some_axes_only(replies, name):
    """With all axes, each split of a box would add 3 or 7 elements."""
    scene = HEX if "3D" in name else QUAD
    refined, _, elements, *_ = values(replies[name])[SCRIPTS[name].index("adapt")]
    assert 0 < elements - scene.count < refined * (2**scene.dim - 1)


@pytest.mark.parametrize("name", [name for name in REFUSALS if REFUSALS[name][-1] == "dump"])
def test_a_refusal_changes_nothing(replies, name):
    *_, before, refused, after = replies[name]
    assert refusals([refused])
    assert before == after


@pytest.mark.parametrize("name", ACROSS_LANGUAGES)
def test_each_language_resumes_the_others_run(driver, saved_by_python, replies, name):
    unbroken = [[reply] for reply in saved_by_python[f"unbroken python_{name}"]]
    assert_exact(name, replies[f"resumed python_{name}"], unbroken)
    resumed = play_in(driver.folder, RUNS[name].resumed(f"cxx_{name}"))
    assert_exact(name, [[reply] for reply in resumed], replies[f"unbroken cxx_{name}"])


def test_a_stream_may_hold_other_data_and_a_bad_one_is_refused(replies):
    loaded, missing, unwritable, _, cut = values(replies["streams"])[-5:]
    assert loaded == ["before", "after"]
    assert "cannot read from the stream" in missing["refused"]
    assert "cannot write to the stream" in unwritable["refused"]
    assert "cut short" in cut["refused"]


def test_a_vector_is_no_depth(replies):
    assert "max_depth cannot be a Vector" in values(replies["Vector"])[-1]["refused"]


def test_a_program_for_the_first_released_header_still_works(replies):
    assert values(replies["released"])[-1] == [1]


def test_the_programs_own_exceptions_come_back_to_it(replies):
    before, from_fit, from_weight, after, refused, _, adapted = replies["exceptions"][-7:]
    assert values([from_fit, from_weight]) == ["the program's own exception"] * 2
    assert before == after
    assert "norm" in refusals([refused])[0][0]
    assert adapted[0]["value"][0] == 2


def test_a_hundred_adaptations_leave_no_objects_behind(replies):
    said = values(replies["memory"])
    assert sum(bool(value[0] and value[1]) for value in said if isinstance(value, list)) > 100
    assert said[-2:] == [0, 0]


def test_the_python_side_imports_no_mfem(replies):
    assert values(replies["imports"]) == [0]


def test_signal_handlers_and_the_locale_are_left_alone(replies):
    assert values(replies["before"])[0] == values(replies["after"])[0]


def test_no_thread_outlives_a_call(replies):
    *_, threads = values(replies["after"])[1]
    assert threads == 1


def test_the_programs_own_handler_and_traps_are_kept(driver):
    script = ["handle_interrupts", *SMALL[:-1], "trap", "process", SMALL[-1], "adapt", "process"]
    before, _, adapted, after = driver.values(script, LC_ALL="C.UTF-8")[-4:]
    assert adapted[0] > 0
    assert before == after


def test_a_program_may_run_python_itself(driver):
    start = ["start_python", "handle_interrupts", "process"]
    script = [*start, *SMALL, "adapt", "process", "python import numpy", "end_python", "adapt"]
    said = driver.values(script, PATH=PATH)
    *_, adapted, after, imported, _, late = said
    assert adapted[0] > 0
    assert (after, imported) == (said[2], 0)
    assert "has finalised Python" in late["refused"]


@pytest.mark.parametrize("how", ["plainly", "if_needed", "configured"])
def test_a_program_may_start_python_after_its_first_controller(driver, how):
    """Until then the GIL is free for any thread. A second Python is of no use to a controller."""
    own = "python_with_gil import amr_policy, threading"
    script = [*SMALL, "in_thread mark 1", f"start_python {how}", own, "adapt", own, "end_python"]
    said = driver.values([*script, "start_python", "adapt"], PATH=PATH)
    *_, before, adapted, after, _, _, late = said
    assert (before, after) == (0, 0)
    assert adapted[0] > 0
    assert "has finalised Python" in late["refused"]


def test_a_python_without_the_package_is_named(driver, tmp_path):
    hide = "python import sys; sys.modules['amr_policy'] = None"
    *_, made = driver.values(["start_python", hide, *SMALL], PATH=PATH)
    assert "cannot import amr_policy" in made["refused"]


def test_the_poisson_example_is_as_good_as_the_threshold_refiner(examples):
    def constant(*arguments):  # the error times the unknowns, which is level at the best rate
        last = run(examples / "poisson", *arguments, env=bare_environment()).splitlines()[-1]
        return int(last.split()[0]) * float(last.split()[-1])

    assert constant() < 1.1 * constant("--threshold")


def test_the_output_example_gains_by_its_adjoint(examples):
    def error(*arguments):
        last = run(examples / "output", *arguments, env=bare_environment()).splitlines()[-1]
        assert 2000 < int(last.split()[0]) <= 3000
        return float(last.split()[-1])

    assert error() < error("--no-adjoint") / 5


def test_the_hp_example_converges_exponentially(examples):
    words = run(examples / "hp", env=bare_environment()).splitlines()[-1].split()
    assert int(words[0]) <= 1500
    assert int(words[4].rstrip(",")) > 3
    assert float(words[-1]) < 5e-4


def test_the_advection_example_follows_its_ring(examples):
    words = run(examples / "advection", 0.1, env=bare_environment()).split()
    assert 16 * 16 < int(words[0]) <= 700
    assert float(words[-1]) < 1.5e-3


def test_the_manuals_program_builds_and_runs(examples, tmp_path):
    """With the definitions that the examples have compiled, which saves compiling them again."""
    program, *more = snippets("cpp")
    (tmp_path / "app.cpp").write_text(program.removesuffix("}\n") + "".join(more) + "}\n")
    mfem = mfem_at(WHEEL)
    flags = " ".join([*WARNINGS, "-DAMR_POLICY_SEPARATE", *mfem.includes])
    libraries = " ".join([str(examples / "libcontroller.a"), *mfem.libraries])
    printed = shell(snippets("sh")[0], tmp_path, MFEM_FLAGS=flags, MFEM_LIBS=libraries)
    result, refusal = printed.splitlines()
    assert 16 * 16 < int(result.split()[0]) <= 700
    assert float(result.split()[-1]) < 1e-4
    assert "horizon" in refusal


def test_the_manuals_cmake_project_gets_the_definitions(tmp_path):
    (tmp_path / "app.cpp").write_text(snippets("cpp")[0])
    (tmp_path / "CMakeLists.txt").write_text(snippets("cmake")[0])
    shell(snippets("sh")[1], tmp_path, MFEM_DIR=MFEM_DIR, CMAKE_EXPORT_COMPILE_COMMANDS="ON")
    commands = (tmp_path / "build/compile_commands.json").read_text()
    assert "amr_policy.cpp" in commands
    assert all(flag in commands for flag in config("--cxxflags"))
