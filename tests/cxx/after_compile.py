"""Run a `compile` command, and then scripts that it should have prepared for.

It prints how many kernels the command called, and those that only the scripts did.
"""

import gc
import sys

import twin
from numba.core.dispatcher import Dispatcher
from scripts import MESHES, MODES

from amr_policy._programs.cli import main
from amr_policy._support.kernel_cache import KernelCache


def kernels():
    return {
        (each.py_func.__qualname__, str(signature))
        for each in gc.get_objects()
        if issubclass(type(each), Dispatcher) and isinstance(each._cache, KernelCache)
        for signature in each.signatures
    }


assert main(sys.argv[1:]) == 0
known = kernels()
names = "quads", "curved quads", "periodic hexagon", "tolerance", "step", "step, told", "regions"
names += "anisotropic", "anisotropic step"
for name in names:
    assert not any(isinstance(reply["value"], dict) for reply in twin.play((MESHES | MODES)[name]))
print(len(known), sorted(kernels() - known))
