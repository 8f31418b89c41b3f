"""Microseconds per element against elements: a panel for each shape and order."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from amr_policy._programs.bench.palette import plain_ticks, styles
from amr_policy._programs.bench.suites import Rows

_CURVES = {
    "mark": "Policy: mark",
    "mark-velocity": "Policy with velocity: mark",
    "adapt": "Policy with velocity: adapt, MFEM's remeshing included",
}
_ZZ = "ZZ: MFEM's estimate alone"


def plot_latency(tables: dict[str, Rows], path: Path) -> None:
    calls = {label: tables[call] for call, label in _CURVES.items() if call in tables}
    if not calls:
        raise ValueError("these results time no call on a grid of sizes: leave out --plot")
    first = next(iter(calls.values()))
    shapes, orders = (list(dict.fromkeys(row[key] for row in first)) for key in ("Shape", "Order"))
    size = max(2.7 * len(shapes), 7), 0.9 + 3.2 * len(orders)
    figure, looks = Figure(figsize=size, layout="constrained"), styles([*calls, _ZZ])
    grid = figure.subplots(len(orders), len(shapes), sharex=True, sharey=True, squeeze=False)
    curves = [(label, rows, "Ours") for label, rows in calls.items()] + [(_ZZ, first, "ZZ")]
    for (i, j), axes in np.ndenumerate(grid):
        for label, rows, key in curves:
            line = [row for row in rows if (row["Order"], row["Shape"]) == (orders[i], shapes[j])]
            x, y = ([row[column] for row in line] for column in ("Elements", key))
            axes.loglog(x, y, label=label, **looks[label])
        axes.set_title(f"{shapes[j]}, order {orders[i]}")
    sizes = [
        row["Elements"] for row in first if (row["Order"], row["Shape"]) == (orders[0], shapes[0])
    ]
    for axes in grid.flat:
        plain_ticks(axes)
        axes.set_xticks([float(f"{count:.2g}") for count in sizes])
        axes.tick_params(axis="x", labelsize=8)
    figure.supxlabel("elements in the mesh", fontsize="medium")
    figure.supylabel("time of one call / elements, in µs", fontsize="medium")
    handles = grid[0, 0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(path, dpi=110)
