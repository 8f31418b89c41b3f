"""Compiled kernels on disk.

numba's own cache watches only a kernel's own file, numbers its entries without a lock, and trusts
what it reads. Here an entry is one file, named by the `fingerprint` of all that it depends on, put
in place by a rename, and sealed with a checksum. So processes may write at once, and an entry that
is out of date is never looked for. One that is damaged is compiled again.

Nothing is written until a kernel has been compiled: an install may be read-only, and thousands of
ranks may share its file system.
"""

import hashlib
import pickle
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core import caching, config, serialize, sigutils
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.misc.appdirs import AppDirs

from amr_policy._support.atomic import write_atomically
from amr_policy._support.fingerprint import Untraceable, fingerprint, toolchain

_FORMAT = 1  # of an entry
_SEAL = hashlib.sha256().digest_size


class KernelCache(caching.NullCache):
    """Reads all its folders, and writes to the first that it can.

    They are NUMBA_CACHE_DIR if that is set, or else the package's own and then the user's cache.
    """

    saved: list[str | None] = []  # for each kernel compiled by this process, where it went

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher

    def load_overload(self, signature: Any, context: Any) -> Any:
        arguments = tuple(sigutils.normalize_signature(signature)[0])
        if (name := self._entry(signature)) is None:
            return None
        for folder in self._folders():
            # Whatever is wrong with an entry, the remedy is to compile.
            with suppress(Exception):
                sealed = (folder / name).read_bytes()
                if sealed[:_SEAL] != _seal(name, sealed[_SEAL:]):
                    continue
                # `context.refresh()` would import the whole compiler, and scipy's BLAS with it.
                if b"NRT_" in sealed:  # it calls numba's allocator
                    rtsys.initialize(context)
                compiled = CompileResult._rebuild(context, *pickle.loads(sealed[_SEAL:]))
                if compiled.signature.args == arguments:
                    return compiled
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        # Dynamic globals are addresses in this process, such as those of large constant arrays.
        if (name := self._entry(signature)) is None or compiled.library.has_dynamic_globals:
            return
        payload = serialize.dumps(compiled._replace(type_annotation="")._reduce())
        for folder in self._folders():
            with suppress(OSError):
                write_atomically(folder / name, _seal(name, payload) + payload)
                self.saved.append(str(folder))
                return
        self.saved.append(None)

    def _entry(self, signature: Any) -> str | None:
        """The name of the file, or None for a kernel that cannot be cached."""
        dispatcher, function = self._dispatcher, self._dispatcher.py_func
        arguments, result = sigutils.normalize_signature(signature)
        try:
            machine = toolchain(dispatcher.targetctx)
            key = fingerprint((_FORMAT, dispatcher, tuple(arguments), result, machine))[:40]
        except Untraceable:
            return None
        # numba names the machine code after this and a counter, which other processes repeat.
        function.__qualname__ = f"k{key[:16]}.{function.__name__}"
        return f"{function.__name__}-{key}.kernel"

    def _folders(self) -> list[Path]:
        if config.CACHE_DIR:
            return [Path(config.CACHE_DIR, "amr_policy")]
        source = Path(self._dispatcher.py_func.__code__.co_filename).absolute()
        users = AppDirs(appname="numba", appauthor=False).user_cache_dir
        return [source.with_name("__pycache__"), Path(users, "amr_policy")]


def _seal(name: str, payload: bytes) -> bytes:
    return hashlib.sha256(name.encode() + payload).digest()
