"""The results of `reproduce` as Markdown tables and bar charts."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from amr_policy._programs.bench.palette import colour
from amr_policy._programs.tables import markdown
from amr_policy._workshop import write_atomically
from amr_policy.training.paper.curve import save_figure
from amr_policy.training.paper.experiments import ARCHITECTURES

Rows = list[dict[str, Any]]


def against_zz(tables: dict[str, Rows]) -> dict[str, int]:
    """The paper's count: each architecture on each class, in distribution and static to advection.

    A case matches ZZ if it trails by no more than the standard error of the paired difference.
    """
    cases = [
        row
        for name in ("in-distribution", "static-to-advection")
        for row in tables.get(name, [])
        if row["method"] in ARCHITECTURES
    ]
    return {
        "cases": len(cases),
        "match_or_beat": sum(row["over_zz"] >= -row["over_zz_stderr"] for row in cases),
        "beat": sum(row["over_zz"] > 2 * row["over_zz_stderr"] for row in cases),
    }


def as_text(results: dict[str, Any]) -> str:
    parts = ["Performance (higher is better) ± one standard error."]
    for name, rows in results["experiments"].items():
        methods: dict[str, dict[str, str]] = {}
        blank = dict.fromkeys((row["case"] for row in rows), "")
        for row in rows:
            line = methods.setdefault(row["method"], {"Method": row["method"], **blank})
            line[row["case"]] = f"{row['mean']:.3f} ± {row['stderr']:.3f}"
        seeds = max(row["seeds"] for row in rows)
        size = f"Test episodes: {rows[0]['episodes']}. Training seeds: {seeds}."
        parts += [f"## {name}", size, markdown(list(methods.values()))]
    count = results["against_zz"]
    if count["cases"]:
        parts.append(
            f"The policies match or beat ZZ in {count['match_or_beat']} of {count['cases']} cases, "
            f"and beat it by more than two standard errors in {count['beat']}."
        )
    return "\n\n".join(parts)


def write_report(out: Path, results: dict[str, Any]) -> None:
    write_atomically(out / "report.md", (as_text(results) + "\n").encode())
    for name, rows in results["experiments"].items():
        save_figure(_bars(rows), out / f"{name}.png")


def _bars(rows: Rows) -> Figure:
    """A panel per case, with a line at ZZ."""
    cases = list(dict.fromkeys(row["case"] for row in rows))
    lines = (len(cases) + 1) // 2
    figure = Figure(figsize=(10, 0.4 + 0.7 * lines + 0.1 * len(rows)), layout="constrained")
    for number, case in enumerate(cases, 1):
        axes = figure.add_subplot(lines, 2, number, title=case)
        own = {row["method"]: row for row in rows if row["case"] == case}
        axes.barh(
            list(own),
            [row["mean"] for row in own.values()],
            xerr=[row["stderr"] for row in own.values()],
            color=[colour(method) for method in own],
        )
        axes.axvline(own["ZZ"]["mean"], color=colour("ZZ"), linestyle=":")
        axes.invert_yaxis()
        axes.locator_params(axis="x", nbins=5)
        axes.spines[["top", "right"]].set_visible(False)
    label = "final L2 error that refining removes / initial error, ± one standard error; dotted: ZZ"
    figure.supxlabel(label, fontsize="medium")
    return figure
