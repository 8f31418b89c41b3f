"""Measurements in a new process: `python probes.py NAME POLICY ...` prints one as JSON.

This file runs under any install's Python, so it uses nothing of amr_policy but the public names.
"""

import json
import re
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import mfem.ser as mfem
import numpy as np

_WAVELENGTH = 12  # in root cells, as in `scene`


def first_marks(policy: str) -> dict[str, float | None]:
    """Processor seconds and resident megabytes, from the import to the first marks."""
    mesh = mfem.Mesh.MakeCartesian2D(32, 32, mfem.Element.QUADRILATERAL)
    collection = mfem.H1_FECollection(2, 2)
    space = mfem.FiniteElementSpace(mesh, collection)
    field = mfem.GridFunction(space)
    field.Randomize(1)
    start, before = time.process_time(), _megabytes()
    from amr_policy import RefinementController

    RefinementController(field, policy).mark(10)
    seconds, after = time.process_time() - start, _megabytes()
    return {"seconds": seconds, "megabytes": after - before if after and before else None}


def remesh(policy: str, dim: str, elements: str) -> dict[str, float]:
    """Processor seconds of a remesh in `step`, less MFEM's share: the least of three."""
    from amr_policy import RefinementController

    cells = round((float(elements) / 1.6) ** (1 / int(dim)))
    if dim == "2":
        mesh = mfem.Mesh.MakeCartesian2D(cells, cells, mfem.Element.QUADRILATERAL)
    else:
        mesh = mfem.Mesh.MakeCartesian3D(cells, cells, cells, mfem.Element.HEXAHEDRON)
    mesh.EnsureNCMesh()
    collection = mfem.L2_FECollection(2, int(dim))
    space = mfem.FiniteElementSpace(mesh, collection)
    field = mfem.GridFunction(space)
    amr = RefinementController(
        field, policy, max_elements=int(float(elements)), max_depth=2, interval=1.0
    )
    in_mfem, seconds = _time_mfem(), []
    for interval in range(5):
        x = _nodes(space) * cells
        for t in interval - 0.5, interval:  # a sample to read the motion from, and a remesh
            if t < 0:
                continue
            phase = (x[0] * 0.8 + x[1] * 0.6 - t) * (2 * np.pi / _WAVELENGTH)
            field.GetDataArray()[:] = np.tanh(4 * np.sin(phase + np.sin(0.225 * x[-1])))
            start = time.process_time() - sum(in_mfem)
            changed = amr.step(t)
        if not changed:
            raise ValueError(f"step did not remesh at time {t}")
        seconds.append(time.process_time() - sum(in_mfem) - start)
    return {"seconds": min(seconds[2:]), "elements": mesh.GetNE()}


def _nodes(space: Any) -> np.ndarray:
    """(dim, dofs) positions."""
    dim = space.GetMesh().Dimension()
    vectors = mfem.FiniteElementSpace(space.GetMesh(), space.FEColl(), dim)
    positions = mfem.GridFunction(vectors)
    positions.ProjectCoefficient(mfem.PositionVectorCoefficient(dim))
    return positions.GetDataArray().reshape(dim, -1).copy()


def _time_mfem() -> list[float]:
    """From now on, the list gains the time of each call that remeshes or updates in MFEM."""
    seconds: list[float] = []

    def timed(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **keywords: Any) -> Any:
            start = time.process_time()
            result = function(*arguments, **keywords)
            seconds.append(time.process_time() - start)
            return result

        return call

    mfem.Mesh.GeneralRefinement = timed(mfem.Mesh.GeneralRefinement)
    mfem.Mesh.DerefineByError = timed(mfem.Mesh.DerefineByError)
    mfem.FiniteElementSpace.Update = timed(mfem.FiniteElementSpace.Update)
    mfem.GridFunction.Update = timed(mfem.GridFunction.Update)
    return seconds


def _megabytes() -> float | None:
    """None where the system does not tell."""
    status = Path("/proc/self/status")
    found = re.search(r"VmRSS:\s*(\d+)", status.read_text()) if status.exists() else None
    return int(found[1]) * 1024 / 1e6 if found else None


if __name__ == "__main__":
    probes: dict[str, Any] = {"first-marks": first_marks, "remesh": remesh}
    print(json.dumps(probes[sys.argv[1]](*sys.argv[2:])))
