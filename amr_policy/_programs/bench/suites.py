"""The benchmark's tables. Each function returns rows, or titled lists of them."""

import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from amr_policy._controller import RefinementController
from amr_policy._programs.bench.installs import Install, first_marks, run_python
from amr_policy._programs.bench.latency import (
    ADAPT_DEPTH,
    Timing,
    repeats_for,
    time_adapt,
    time_mark,
)
from amr_policy._programs.bench.memory import resident_megabytes
from amr_policy._programs.bench.scene import Scene
from amr_policy._programs.cli._output import status

Rows = list[dict[str, Any]]

STAGES = ("snapshot", "observation", "inference", "transport", "marking", "mfem")
PAPER_SIDES = (8, 16, 24, 100)
PAPER_ARCHITECTURES = ("ipn", "hypernet", "graphnet")


def latency(
    policy: str,
    cells: Iterable[tuple[str, int, int]],
    calls: Iterable[str],
    family: str,
    threads: int,
    repeats: int | None,
) -> dict[str, Rows]:
    """One table per call, with a row for each (shape, order, elements)."""
    tables: dict[str, Rows] = {call: [] for call in calls}
    for shape, order, elements in cells:
        with status(f"Timing {elements:,} {shape} elements of order {order}"):
            scene = Scene(shape, order, elements, family)
            options = (scene, policy, threads, repeats or repeats_for(elements))
            for call in sorted(tables, key="adapt".__eq__):  # adapt rebuilds the mesh: last
                if call == "adapt":
                    timing = time_adapt(*options)
                else:
                    timing = time_mark(*options, moving=call == "mark-velocity")
                tables[call].append({"Shape": shape, "Order": order, **_row(timing)})
    return tables


def _row(timing: Timing) -> dict[str, Any]:
    per_element = 1e6 / timing.elements
    row = {
        "Elements": timing.elements,
        "ZZ": timing.zz_seconds * per_element,
        "Ours": timing.seconds * per_element,
        "Ours / ZZ": timing.seconds / timing.zz_seconds,
        **{stage: timing.stages[stage] * per_element for stage in STAGES if stage in timing.stages},
    }
    if remeshing := timing.stages.get("mfem"):
        row["Own work / mfem"] = (timing.seconds - remeshing) / remeshing
    return row | {"Extra MB": timing.megabytes}


def paper(threads: int, repeats: int | None) -> Rows:
    """The paper's architectures at its sizes. Weights do not change the time: train briefly."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for arch in PAPER_ARCHITECTURES:
            run, policy = Path(folder, arch), str(Path(folder, f"{arch}.onnx"))
            with status(f"Building and timing the {arch}"):
                train = f"train --problem static --function steps --arch {arch} --episodes 1"
                run_python(sys.executable, "-m", "amr_policy", *train.split(), "--out", str(run))
                run_python(
                    sys.executable,
                    "-m",
                    "amr_policy",
                    "export",
                    str(run / "checkpoint.pt"),
                    "-o",
                    policy,
                )
                for side in PAPER_SIDES:
                    scene = Scene("quad", 2, side**2, uniform=True)
                    timing = time_mark(scene, policy, threads, repeats or 9, moving=False)
                    case = {"Network": arch, "Mesh": f"{side}×{side}"}
                    rows.append(case | _row(timing) | {"ms per call": 1e3 * timing.seconds})
    return rows


def startup(policy: str) -> Rows:
    """Processor time from `import amr_policy` to the first marks, beyond `import mfem`."""
    with status("Timing new processes"):
        first, later = first_marks(Install(sys.executable, policy, cache=""))
    return [
        {"Kernels": "compiled on first use", "Seconds": first["seconds"]},
        {"Kernels": "cached on disk", "Seconds": later["seconds"]},
    ]


def drift(policy: str, threads: int, calls: int = 2000, elements: int = 2000) -> Rows:
    """Resident memory along a run of `adapt` calls that each change the mesh."""
    scene = Scene("quad", 2, elements, "L2")
    amr = RefinementController(
        scene.field, policy, max_elements=elements, max_depth=ADAPT_DEPTH, threads=threads
    )
    rows, changes = [], 0
    with status(f"Calling adapt {calls:,} times"):
        for call in range(1, calls + 1):
            scene.advance()
            changes += bool(amr.adapt(velocity=scene.velocity, horizon=scene.horizon))
            if call == calls // 20 or call % (calls // 4) == 0:
                rows.append({"Calls": call, "Remeshes": changes, "MB": resident_megabytes()})
    return rows
