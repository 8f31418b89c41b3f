"""A report whose picture has one panel of error against cost for each problem."""

import math
from dataclasses import dataclass, field
from pathlib import Path

from amr_policy.training.studies.report import Estimate, Report

OURS = "Policy"
_COLUMNS = 5


@dataclass(frozen=True)
class Panel:
    cost: float  # at which the tables compare
    curves: dict[str, list[tuple[float, Estimate]]]


@dataclass
class PanelReport(Report):
    panels: dict[str, Panel] = field(default_factory=dict)

    def plot(self, path: Path) -> None:
        from matplotlib.figure import Figure
        from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

        columns = min(len(self.panels), _COLUMNS)
        rows = math.ceil(len(self.panels) / columns)
        figure = Figure(figsize=(max(3.1 * columns, 7), max(3.4 * rows, 6.5)), layout="constrained")
        for place, (title, panel) in enumerate(self.panels.items(), 1):
            axes = figure.add_subplot(rows, columns, place, title=title, xscale="log", yscale="log")
            axes.axvline(panel.cost, color="0.5", linestyle=":", label="Cost in the tables")
            for colour, (method, points) in enumerate(panel.curves.items()):
                axes.errorbar(
                    [cost for cost, _ in points],
                    [error.mean for _, error in points],
                    [error.stderr or 0.0 for _, error in points],
                    fmt="o-" if method == OURS else "s--",
                    color=f"C{colour}",
                    linewidth=2.2 if method == OURS else 1.2,
                    elinewidth=0.8,
                    markersize=4,
                    label=method,
                )
            low, high = axes.get_ylim()
            axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
            axes.yaxis.set_major_locator(
                LogLocator(subs=(1, 2, 5)) if high > 6 * low else MaxNLocator(5)
            )
            for axis in (axes.xaxis, axes.yaxis):
                axis.set_major_formatter("{x:g}")
                axis.set_minor_locator(NullLocator())
            axes.grid(alpha=0.2)
        handles, labels = axes.get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside upper center", ncols=len(labels), frameon=False)
        figure.supxlabel(self.cost, fontsize=10)
        figure.supylabel(self.error, fontsize=10)
        figure.savefig(path, dpi=110)
