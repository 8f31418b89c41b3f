"""Building and running driver.cpp, against the wheel's MFEM or an installed one."""

import importlib.util
import json
import os
import shlex
import shutil
import subprocess
import sys
from dataclasses import dataclass
from functools import cache
from pathlib import Path

HERE = Path(__file__).parent
WHEEL = Path(importlib.util.find_spec("mfem").origin).parent / "external" / "ser"
# Further builds to test: the prefixes of `make install`, separated as in PATH.
INSTALLED = [Path(path) for path in os.environ.get("AMR_POLICY_MFEM", "").split(os.pathsep) if path]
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


def mfem_at(prefix):
    if prefix == WHEEL:
        libraries = [f"-L{WHEEL}/lib", "-lmfem", f"-Wl,-rpath,{WHEEL}/lib"]
        return Mfem(os.environ.get("CXX", "c++"), [f"-isystem{WHEEL}/include"], libraries)

    def setting(name):
        rule = f"show: ; @echo $({name})"
        return run("make", "-s", "-f", prefix / "share/mfem/config.mk", "--eval", rule, "show")

    compiler, mpiexec = shutil.which(setting("MFEM_CXX").strip()), None
    if setting("MFEM_USE_MPI").strip() == "YES":
        mpiexec = shutil.which("mpiexec", path=Path(compiler).parent)
    includes = [flag.replace("-I", "-isystem", 1) for flag in setting("MFEM_INCFLAGS").split()]
    includes += [flag for flag in setting("MFEM_CXXFLAGS").split() if flag.startswith("-D")]
    return Mfem(compiler, includes, setting("MFEM_LIBS").split(), mpiexec)


def compiler_of(mfem):
    return [mfem.compiler, "-std=c++17", *shlex.split(os.environ.get("CXXFLAGS", ""))]


def compile_source(mfem, source, target, *more):
    flags = [*WARNINGS, *config("--cxxflags"), "-DAMR_POLICY_SEPARATE", *mfem.includes, *more]
    run(*compiler_of(mfem), *flags, "-c", source, "-o", target)
    return target


def compile_definitions(mfem, folder):
    source = Path(config("--cmake-dir")[0]).parent / "amr_policy.cpp"
    return compile_source(mfem, source, folder / "definitions.o")


@dataclass(frozen=True)
class Driver:
    program: Path
    mpiexec: str | None = None

    @classmethod
    def build(cls, mfem, folder, definitions, parallel=False):
        program, flags = folder / "driver", ["-DPARALLEL"] * parallel
        own = compile_source(mfem, HERE / "driver.cpp", folder / "driver.o", *flags)
        libraries = [*mfem.libraries, *config("--ldflags")]
        run(*compiler_of(mfem), own, definitions, *libraries, "-o", program)
        return cls(program, mfem.mpiexec if parallel else None)

    def play(self, script, ranks=1, **variables):
        """For each line, a reply from each rank. What the program prints is left in `output`."""
        folder = self.program.parent
        (folder / "script").write_text("\n".join(script) + "\n")
        launcher = [self.mpiexec, "-n", ranks] if self.mpiexec else []
        command = [*launcher, self.program, folder / "script", folder / "replies"]
        variables |= {"OMPI_MCA_rmaps_base_oversubscribe": "1"}
        (folder / "output").write_text(run(*command, env=bare_environment() | variables))
        texts = [(folder / f"replies.{rank}").read_text() for rank in range(ranks)]
        return list(zip(*(map(json.loads, text.splitlines()) for text in texts), strict=True))

    def values(self, script, **variables):
        return [reply["value"] for (reply,) in self.play(script, **variables)]
