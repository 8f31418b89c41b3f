"""What a compiler needs in order to build against the header and this Python."""

import os
import sys
import sysconfig
import zlib
from pathlib import Path

INCLUDE = Path(__file__).resolve().parent / "include"
CMAKE = Path(__file__).resolve().parent / "cmake"


def headers_checksum() -> int:
    return zlib.crc32(b"".join(path.read_bytes() for path in sorted(INCLUDE.rglob("*.hpp"))))


def check_headers(built_with: int) -> None:
    """The header's bindings and the Python that calls them change together."""
    if built_with != headers_checksum():
        raise ValueError(
            f"this program was built with another version of amr-policy than the one in "
            f"{INCLUDE.parents[2]}: build it anew, with fresh flags from `amr-policy config`"
        )


def python_library() -> Path:
    name = sysconfig.get_config_var("INSTSONAME") or ""
    if ".so" not in name:  # a static executable may have the library beside it, as conda's has
        name = f"libpython{sysconfig.get_config_var('LDVERSION')}.so"
    # A Python that was moved after it was built still names the old folder.
    for folder in Path(sys.base_prefix, "lib"), Path(sysconfig.get_config_var("LIBDIR") or ""):
        if (folder / name).is_file():
            return folder / name
    raise ValueError(
        f"the Python at {sys.executable} has no shared library ({name}), which a C++ program must "
        "link: install it (libpython3-dev on Debian), or install amr-policy in a Python that was "
        "configured with --enable-shared"
    )


def python_headers() -> Path:
    folder = Path(sysconfig.get_path("include"))
    if not (folder / "Python.h").is_file():
        raise ValueError(
            f"the Python at {sys.executable} has no Python.h in {folder}: install its headers "
            "(python3-dev on Debian)"
        )
    return folder


def compile_flags() -> list[str]:
    import pybind11

    return [
        f"-I{INCLUDE}",
        f"-isystem{pybind11.get_include()}",
        f"-isystem{python_headers()}",
        f"-DAMR_POLICY_PYTHON=0x{os.fsencode(sys.executable).hex()}",
        f"-DAMR_POLICY_HEADERS={headers_checksum()}",
    ]


def link_flags() -> list[str]:
    library = python_library()
    return [str(library), f"-Wl,-rpath,{library.parent}", "-ldl", "-pthread"]
