"""A picture of a 2D field beside its scores and marks."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from amr_policy._hosts.common.reading import read_coordinates
from amr_policy._mesh.frames import element_frames
from amr_policy._mesh.function import Function, mean_of
from amr_policy._programs.files.scoring import Scored
from amr_policy._support.atomic import write_atomically

_DECADES = 6  # of scores that get colours of their own


def draw_marks(path: Path, mesh: Any, scored: Scored, policy: str) -> None:
    scores, marks = scored.scores, scored.marks
    outlines, means = _cells(mesh, scored.function)
    width = min(0.4, 15 / np.sqrt(len(scores)))
    span = np.ptp(outlines, axis=(0, 1))
    wide = span[0] > 2 * span[1]
    height = float(np.clip(span[1] / span[0], 0.15, 1.6))
    size = (10, 17 * height + 1.2) if wide else (12, 4.7 * height + 0.6)
    figure = Figure(figsize=size, layout="compressed")
    left, right = figure.subplots(*((2, 1) if wide else (1, 2)))

    top, scale = scores.max(), None
    if scores.min() >= 0 and top > 10 * scores.min():  # predicted errors, as opposed to logits
        scores = np.maximum(scores, top / 10**_DECADES)
        scale = LogNorm(scores.min(), top)
    name = "Field" if scored.function.values.shape[1] == 1 else "Field's magnitude"
    panels = {
        left: (f"{name}, mean per element", means, "viridis", None),
        right: (f"Score ({policy}); red: {len(marks):,} marked", scores, "Blues", scale),
    }
    for axes, (title, values, colours, norm) in panels.items():
        cells = PolyCollection(
            list(outlines), cmap=colours, norm=norm, edgecolor="0.4", linewidth=width
        )
        cells.set_array(values)
        axes.add_collection(cells)
        axes.autoscale_view()
        axes.set(title=title, aspect="equal")
        figure.colorbar(cells, ax=axes)
    right.add_collection(
        PolyCollection(outlines[marks], facecolor="none", edgecolor="red", linewidth=3 * width)
    )
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130, bbox_inches="tight")
    write_atomically(path, image.getvalue())


def _cells(mesh: Any, function: Function) -> tuple[np.ndarray, np.ndarray]:
    """Each element's outline (n, points, 2), curved if it is, and the field's mean on it."""
    coordinates, count = read_coordinates(mesh), mesh.GetNE()
    pieces = 1 if all(block.basis.order == 1 for block in coordinates.blocks) else 6
    outlines, means = np.empty((count, 4 * pieces, 2)), np.empty(count)
    for block in coordinates.blocks:
        corners = block.basis.shape.local(block.basis.shape.corners)
        ring = np.vstack([corners, corners[:1], corners[:1]])[:5]  # a triangle repeats a corner
        z = np.linspace(ring[:-1], ring[1:], pieces, endpoint=False, axis=1).reshape(-1, 2)
        outlines[block.elements] = block.basis(z) @ coordinates.values[block.dofs]
    for block in function.blocks:
        mean = mean_of(block.basis) @ function.values[block.dofs]
        means[block.elements] = mean[:, 0] if mean.shape[1] == 1 else np.linalg.norm(mean, axis=1)
    if function.density:
        means /= element_frames(coordinates, 2, count, 1).volume
    return outlines, means
