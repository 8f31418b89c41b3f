"""`python -m amr_policy.training.studies.hp_picture FILE` draws the picture of docs/hp.md."""

import sys
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from amr_policy._programs.bench.palette import styles
from amr_policy._programs.sim.controlled import controller
from amr_policy._workshop import MeshField, snapshot_by_order
from amr_policy.training.orders import galerkin
from amr_policy.training.orders.problems import Problem
from amr_policy.training.studies import hp
from amr_policy.training.studies.hp_problems import PROBLEMS

_SIZES = (500, 1000, 2000, 4000, 7000, 10000)


def _converge(problem: Problem, anisotropic: bool) -> tuple[np.ndarray, MeshField]:
    """The dofs and the error at each solve of one loop, and its last field."""
    u, found = hp.first_field(problem, hp.START), []
    goal = {"max_order": hp.MAX_ORDER, "max_dofs": _SIZES[-1], "anisotropic": anisotropic}
    amr = controller(u, "default", norm="h1", **goal)
    while True:
        galerkin.solve(problem, u)
        found.append((u.FESpace().GetTrueVSize(), hp.true_error(problem, u)))
        if not amr.adapt():
            return np.transpose(found), snapshot_by_order(u)


def draw(path: Path) -> None:
    problem = PROBLEMS["Corner, front"](np.random.default_rng(0))
    ours, last = _converge(problem, anisotropic=False)
    fixed = [hp.controlled("default", problem, 4, size).error for size in _SIZES]
    curves: dict[str, Any] = {
        "Fixed order 4": (_SIZES, fixed),
        "Classical hp": (
            _SIZES,
            [each.error for each in hp.classical(hp.CLASSICAL, problem, _SIZES)],
        ),
        "Policy, max_order=8": ours,
        "Policy, max_order=8, anisotropic": _converge(problem, anisotropic=True)[0],
    }
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    shape, count = last.field.blocks[0].basis.shape, last.mesh.count
    corners = galerkin.points(last, np.arange(count), shape.local(shape.corners))
    colours = colormaps["viridis"].resampled(hp.MAX_ORDER)
    cells = PolyCollection(
        list(corners.reshape(count, -1, 2)), cmap=colours, edgecolors="white", linewidths=0.3
    )
    cells.set_array(last.field.orders)
    cells.set_clim(0.5, hp.MAX_ORDER + 0.5)
    left.add_collection(cells)
    left.set(
        xlim=(-1, 1), ylim=(-1, 1), aspect="equal", title=f"Orders at {ours[0, -1]:,.0f} true dofs"
    )
    left.set_axis_off()
    figure.colorbar(cells, label="order", shrink=0.85)
    for name, style in styles(curves).items():
        right.loglog(*curves[name], label=name, **style | {"markersize": 3})
    right.set(xlabel="true dofs", ylabel="‖∇(u − uₕ)‖", xlim=(450, 11000), title="Convergence")
    right.set_xticks(_SIZES[:4] + _SIZES[5:], [f"{size:,}" for size in _SIZES[:4] + _SIZES[5:]])
    right.set_xticks([], minor=True)
    right.grid(alpha=0.25)
    right.legend(frameon=False)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    draw(Path(sys.argv[1]))
