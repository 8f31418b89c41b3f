"""The demo's picture: final solutions side by side, each under its mesh."""

from pathlib import Path

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from amr_policy._sim.adaptive import Run
from amr_policy._sim.fields import node_points
from amr_policy._sim.meshes import centres, sizes
from amr_policy._sim.pulses import Pulse

_CORNERS = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2


def draw_meshes(runs: dict[str, Run], ring: Pulse, path: Path) -> None:
    figure = Figure(figsize=(4.6 * len(runs), 5.2), layout="constrained")
    for axes, (name, run) in zip(figure.subplots(1, len(runs)), runs.items(), strict=True):
        space = run.field.FESpace()
        mesh = space.GetMesh()
        x, y = node_points(space).round(9).T  # else nearly collinear points make slivers
        values = run.field.GetDataArray()
        axes.tripcolor(x, y, values, shading="gouraud", cmap="RdBu", vmin=-1, vmax=1)
        cells = centres(mesh)[:, None] + sizes(mesh)[:, None, None] * _CORNERS
        axes.add_collection(PolyCollection(cells, facecolor="none", edgecolor="0.3", linewidth=0.3))
        last_remesh = 1 - 1 / len(run.elements)
        start = (ring.centres[0] + last_remesh * ring.velocity) % 1
        axes.add_patch(Circle(start, ring.radius, fill=False, color="darkorange", ls="--", lw=2))
        title = f"{name}: {mesh.GetNE()} elements, L2 error {run.error():.1e}"
        axes.set(title=title, xlim=(0, 1), ylim=(0, 1), xticks=[], yticks=[], aspect="equal")
    figure.supxlabel(
        "Dashed: where the ring was when the mesh was chosen. Blue: the solution one interval on.",
        fontsize=10,
    )
    figure.savefig(path, dpi=110)
