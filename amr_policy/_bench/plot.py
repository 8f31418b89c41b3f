"""Seconds per call against elements, log-log: a panel for each call and shape."""

from pathlib import Path

from matplotlib.figure import Figure

from amr_policy._bench.suites import Rows


def plot_latency(tables: dict[str, Rows], path: Path) -> None:
    shapes = list(dict.fromkeys(row["Shape"] for rows in tables.values() for row in rows))
    figure = Figure(figsize=(1.8 + 2.6 * len(shapes), 2.7 * len(tables)), layout="constrained")
    grid = figure.subplots(len(tables), len(shapes), sharex=True, sharey=True, squeeze=False)
    for panels, (call, rows) in zip(grid, tables.items(), strict=True):
        for axes, shape in zip(panels, shapes, strict=True):
            for order in sorted({row["Order"] for row in rows}):
                line = [row for row in rows if (row["Shape"], row["Order"]) == (shape, order)]
                for name, style in (("Ours", "o-"), ("ZZ", "s--")):
                    axes.loglog(
                        [row["Elements"] for row in line],
                        [row["Elements"] * row[name] / 1e6 for row in line],
                        style,
                        color=f"C{order - 1}",
                        markersize=3,
                        label=f"{name}, order {order}",
                    )
            axes.set(title=f"{call}, {shape}", xlabel="elements", ylabel="seconds")
            axes.label_outer()
            axes.grid(alpha=0.2)
    handles, labels = grid[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside right upper", frameon=False)
    figure.savefig(path, dpi=100)
