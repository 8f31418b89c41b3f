"""The demo's picture: each run's last mesh, over its solution and over its error."""

from pathlib import Path

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from amr_policy._programs.sim.fields import node_points, squared_errors
from amr_policy._programs.sim.meshes import centres, sizes
from amr_policy._programs.sim.showcase import END, REMESH_COST, RING
from amr_policy._programs.sim.stepping import Journey

_CORNERS = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2


def draw_meshes(runs: dict[str, Journey], path: Path) -> None:
    figure = Figure(figsize=(4.3 * len(runs) + 1, 9.2), layout="constrained")
    panels = figure.subplots(2, len(runs), squeeze=False)
    scale = LogNorm(1e-5, 1e-1, clip=True)
    for (above, below), (name, run) in zip(panels.T, runs.items(), strict=True):
        space = run.field.FESpace()
        size = sizes(space.GetMesh())
        cells = centres(space.GetMesh())[:, None] + size[:, None, None] * _CORNERS
        x, y = node_points(space).round(9).T  # else nearly collinear points make slivers
        values = run.field.GetDataArray()
        solution = above.tripcolor(x, y, values, shading="gouraud", cmap="RdBu", vmin=-1, vmax=1)
        above.add_collection(PolyCollection(cells, facecolor="none", edgecolor="0.3", lw=0.3))
        last_remesh = END * max(run.remeshes, default=0) / len(run.elements)
        start = (RING.centres[0] + last_remesh * RING.velocity) % 1
        above.add_patch(Circle(start, RING.radius, fill=False, color="darkorange", ls="--", lw=1.5))
        above.set_title(
            f"{name}\n{len(size)} elements, {len(run.remeshes)} remeshes, "
            f"total cost {run.cost(REMESH_COST):,.0f}"
        )
        rms = np.sqrt(squared_errors(run.field, RING.at(END))) / size
        errors = PolyCollection(cells, array=rms, norm=scale, cmap="magma_r", edgecolor="face")
        below.add_collection(errors)
        below.set_title(f"L2 error {run.error:.1e}")
    for axes in panels.flat:
        axes.set(xlim=(0, 1), ylim=(0, 1), xticks=[], yticks=[], aspect="equal")
    figure.colorbar(solution, ax=panels[0], shrink=0.8, label=f"u at T = {END:g}")
    figure.colorbar(errors, ax=panels[1], shrink=0.8, label="RMS of u − exact in each element")
    figure.supxlabel(
        "Dashed: the ring when its last mesh was chosen. "
        f"Total cost: elements per step, with {REMESH_COST} steps per remesh.",
        fontsize=10,
    )
    figure.savefig(path, dpi=100)
