"""Building and running C++ programs, against the wheel's MFEM or an installed one."""

import importlib.util
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

HERE = Path(__file__).parent
WHEEL = Path(importlib.util.find_spec("mfem").origin).parent / "external" / "ser"
ROOT, PROGRAMS = HERE.parents[1], Path(sys.executable).parent
PATH = f"{PROGRAMS}{os.pathsep}{os.environ['PATH']}"
CXX = os.environ.get("CXX", "c++")
# Further builds to test: the prefixes of `make install`, separated as in PATH. By default there is
# the one that `make test` installs.
NAMED = [Path(path) for path in os.environ.get("AMR_POLICY_MFEM", "").split(os.pathsep) if path]
INSTALLED = NAMED or [stamp.parent for stamp in ROOT.glob(".venv/mfem-mpi/.installed")]
WARNINGS = ["-Wall", "-Wextra", "-Wpedantic", "-Wshadow", "-Werror"]


def run(*command, **options):
    done = subprocess.run(
        list(map(str, command)),
        capture_output=True,
        text=True,
        timeout=1800,
        stdin=subprocess.DEVNULL,
        **options,
    )
    assert done.returncode == 0, f"status {done.returncode}\n{done.stdout}{done.stderr}"
    return done.stdout


def shell(line, folder, **variables):
    return run("sh", "-ec", line, cwd=folder, env=os.environ | {"PATH": PATH} | variables)


def snippets(language):
    return re.findall(f"```{language}\n(.*?)```", (ROOT / "docs/cpp.md").read_text(), re.DOTALL)


def build_examples(folder, mfem_dir, *targets):
    """By the manual's command. It returns the folder with the programs and libcontroller.a."""
    (configure,) = (lines for lines in snippets("sh") if lines.startswith("cmake"))
    configure = configure.replace("-S .", f"-S {shlex.quote(str(ROOT / 'examples/cpp'))}")
    build = " ".join(["cmake --build build", *(f"--target {target}" for target in targets)])
    flags = " ".join([*WARNINGS, os.environ.get("CXXFLAGS", "")])
    shell(configure + build, folder, CXXFLAGS=flags, MFEM_DIR=str(mfem_dir))
    return folder / "build"


@cache
def config(option):
    return run(sys.executable, "-m", "amr_policy", "config", option).split()


def bare_environment():
    """No venv is active. What is left chooses the code under test, or steers MPI and sanitizers."""
    kept = "PYTHONPATH", "NUMBA_CACHE_DIR", "HOME", "OMPI_", "ASAN_", "LSAN_"
    return {"PATH": os.defpath} | {k: v for k, v in os.environ.items() if k.startswith(kept)}


@dataclass(frozen=True)
class Mfem:
    compiler: str
    includes: list[str]
    libraries: list[str]
    mpiexec: str | None = None
    variables: dict[str, str] = field(default_factory=dict)  # for its compiler


def mfem_at(prefix):
    if prefix == WHEEL:
        libraries = [f"-L{WHEEL}/lib", "-lmfem", f"-Wl,-rpath,{WHEEL}/lib"]
        return Mfem(CXX, [f"-isystem{WHEEL}/include"], libraries)

    def setting(name):
        rule = f"show: ; @echo $({name})"
        return run("make", "-s", "-f", prefix / "share/mfem/config.mk", "--eval", rule, "show")

    # The venv has an MPI of its own, and conda's mpicxx names a compiler that is not installed.
    variables = {"PATH": f"{prefix / 'bin'}{os.pathsep}{PATH}"}
    variables |= {"MPICH_CXX": CXX} if (prefix / "conda-meta").is_dir() else {}
    path = f"{prefix / 'bin'}{os.pathsep}{os.environ['PATH']}"
    compiler, mpiexec = shutil.which(setting("MFEM_CXX").strip(), path=path), None
    if setting("MFEM_USE_MPI").strip() == "YES":
        mpiexec = shutil.which("mpiexec", path=Path(compiler).parent)
    includes = [flag.replace("-I", "-isystem", 1) for flag in setting("MFEM_INCFLAGS").split()]
    includes += [flag for flag in setting("MFEM_CXXFLAGS").split() if flag.startswith("-D")]
    return Mfem(compiler, includes, setting("MFEM_LIBS").split(), mpiexec, variables)


def compile_with(mfem, *arguments):
    flags = ["-std=c++17", *shlex.split(os.environ.get("CXXFLAGS", ""))]
    run(mfem.compiler, *flags, *arguments, env=os.environ | mfem.variables)


def compile_source(mfem, source, target, *more):
    flags = [*WARNINGS, *config("--cxxflags"), "-DAMR_POLICY_SEPARATE", *mfem.includes, *more]
    compile_with(mfem, *flags, "-c", source, "-o", target)
    return target


def compile_definitions(mfem, folder):
    source = Path(config("--cmake-dir")[0]).parent / "amr_policy.cpp"
    return compile_source(mfem, source, folder / "definitions.o")


def build_program(mfem, name, folder, definitions, *flags):
    """From the source of that name beside this file."""
    own = compile_source(mfem, HERE / f"{name}.cpp", folder / f"{name}.o", *flags)
    compile_with(mfem, own, definitions, *mfem.libraries, *config("--ldflags"), "-o", folder / name)
    return folder / name


@dataclass(frozen=True)
class Launcher:
    """Runs a program on several ranks, and ends it if they hang."""

    mpiexec: str
    preload: Path

    @classmethod
    def build(cls, mfem, folder):
        library = folder / "yielding.so"
        run(CXX, "-shared", "-fPIC", HERE / "yielding.cpp", "-ldl", "-o", library)
        return cls(mfem.mpiexec, library)

    def run(self, ranks, *command, cwd=None, **variables):
        variables |= {"OMPI_MCA_rmaps_base_oversubscribe": "1"}
        variables["MPIEXEC_TIMEOUT"] = os.environ.get("MPIEXEC_TIMEOUT", "600")
        if "ASAN_OPTIONS" not in os.environ:  # the sanitizer must be the first library
            variables["LD_PRELOAD"] = str(self.preload)
        environment = bare_environment() | variables
        return run(self.mpiexec, "-n", ranks, *command, cwd=cwd, env=environment)


@dataclass(frozen=True)
class Driver:
    """driver.cpp. With a launcher it uses MFEM's parallel classes."""

    program: Path
    launcher: Launcher | None = None

    @classmethod
    def build(cls, mfem, folder, definitions, launcher=None):
        flags = ["-DPARALLEL"] if launcher else []
        return cls(build_program(mfem, "driver", folder, definitions, *flags), launcher)

    @property
    def folder(self):
        """In which it runs."""
        return self.program.parent

    def play(self, script, ranks=1, **variables):
        """For each line, a reply from each rank. What the program prints is left in `output`."""
        folder = self.folder
        (folder / "script").write_text("\n".join(script) + "\n")
        command = [self.program, folder / "script", folder / "replies"]
        if self.launcher:
            output = self.launcher.run(ranks, *command, cwd=folder, **variables)
        else:
            output = run(*command, cwd=folder, env=bare_environment() | variables)
        (folder / "output").write_text(output)
        texts = [(folder / f"replies.{rank}").read_text() for rank in range(ranks)]
        return list(zip(*(map(json.loads, text.splitlines()) for text in texts), strict=True))

    def values(self, script, **variables):
        return [reply["value"] for (reply,) in self.play(script, **variables)]
