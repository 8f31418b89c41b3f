"""Where compiled kernels are kept.

numba's own cache takes the first folder that it can write to, and so would ignore kernels that
were compiled into an install before that became read-only. It also writes a trial file for every
kernel on import, which thousands of ranks should not do to a shared file system.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba.core import caching, config


def _cache_class(locator: Any) -> Any:
    """numba's cache for this kind of folder, made without a look at the folder."""

    class Locator(locator):
        @classmethod
        def from_function(cls, function: Any, file: str) -> Any:
            return cls(function, file)

    class Implementation(caching.CompileResultCacheImpl):
        _locator_classes = [Locator]

    class Cache(caching.FunctionCache):
        _impl_class = Implementation

    return Cache


_CHOSEN, _BESIDE_SOURCE, _OF_USER = map(
    _cache_class, caching.CompileResultCacheImpl._locator_classes[:3]
)


class KernelCache(caching.NullCache):
    """Reads all its folders, and writes to the first that it can.

    They are NUMBA_CACHE_DIR if that is set, or else the package's own and then the user's cache.
    """

    saved: list[str | None] = []  # for each kernel compiled by this process, where it went

    def __init__(self, function: Callable[..., Any]) -> None:
        kinds = [_CHOSEN] if config.CACHE_DIR else [_BESIDE_SOURCE, _OF_USER]
        self._caches = [kind(function) for kind in kinds]

    def load_overload(self, signature: Any, context: Any) -> Any:
        for cache in self._caches:
            with suppress(OSError):
                if (compiled := cache.load_overload(signature, context)) is not None:
                    return compiled
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        for cache in self._caches:
            with suppress(OSError):
                cache.save_overload(signature, compiled)
                self.saved.append(cache.cache_path)
                return
        self.saved.append(None)
