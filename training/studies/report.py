"""What a study returns: tables with standard errors, targets, and curves of error against cost."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from amr_policy._support.tables import markdown

Rows = list[dict[str, Any]]


def episode_generators(episodes: int, seed: int) -> Iterator[tuple[int, np.random.Generator]]:
    """Episode i draws the same problem however many follow it. Shows progress on a terminal."""
    for index in tqdm(range(episodes), unit="episode", disable=None, leave=False):
        yield index, np.random.default_rng([seed, index])


@dataclass(frozen=True)
class Estimate:
    mean: float
    stderr: float | None  # None from a single sample

    def __str__(self) -> str:
        magnitude = math.floor(math.log10(abs(self.mean))) if self.mean else 0
        if magnitude < -1:
            unit = 10.0**magnitude
            if self.stderr is None:
                return f"{self.mean / unit:.2f}e{magnitude}"
            return f"({self.mean / unit:.2f} ± {self.stderr / unit:.2f})e{magnitude}"
        digits = max(2 - magnitude, 0)
        spread = "" if self.stderr is None else f" ± {self.stderr:,.{digits}f}"
        return f"{self.mean:,.{digits}f}{spread}"


def mean(samples: ArrayLike) -> Estimate:
    values = np.asarray(samples, float)
    stderr = float(values.std(ddof=1) / np.sqrt(values.size)) if values.size > 1 else None
    return Estimate(float(values.mean()), stderr)


def geometric_mean(samples: ArrayLike) -> Estimate:
    """exp(mean log x), with the standard error exp(mean log x) · stderr(log x)."""
    logs = mean(np.log(samples))
    value = math.exp(logs.mean)
    return Estimate(value, None if logs.stderr is None else value * logs.stderr)


def ratio(numerators: ArrayLike, denominators: ArrayLike) -> Estimate:
    """Paired by episode, which removes the episodes' own spread from the standard error."""
    return geometric_mean(np.divide(numerators, denominators))


def target(
    name: str, measured: Estimate, *, low: float = -math.inf, high: float = math.inf
) -> dict[str, Any]:
    bound = f"≥ {low:.3g}" if math.isfinite(low) else f"≤ {high:.3g}"
    met = low <= measured.mean <= high
    return {"Quantity": name, "Measured": measured, "Target": bound, "Met": met}


@dataclass
class Report:
    cost: str  # what the curves' x axis counts
    error: str  # and their y axis
    tables: dict[str, Rows] = field(default_factory=dict)
    curves: dict[str, list[tuple[float, Estimate]]] = field(default_factory=dict)

    def __str__(self) -> str:
        return "\n\n".join(f"{title}\n\n{markdown(rows)}" for title, rows in self.tables.items())

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)

    def plot(self, path: Path) -> None:
        from matplotlib.figure import Figure
        from matplotlib.ticker import AutoLocator, LogLocator, NullFormatter

        figure = Figure(figsize=(8, 4.5), layout="constrained")
        axes = figure.add_subplot(xscale="log", yscale="log", xlabel=self.cost, ylabel=self.error)
        for name, points in self.curves.items():
            ours = name.startswith("Policy")
            axes.errorbar(
                [cost for cost, _ in points],
                [error.mean for _, error in points],
                [error.stderr or 0.0 for _, error in points],
                fmt="o-" if ours else "s--",
                linewidth=2.2 if ours else 1.2,
                elinewidth=0.8,
                markersize=4,
                label=name,
            )
        for axis in (axes.xaxis, axes.yaxis):
            low, high = axis.get_view_interval()
            wide = high > 4 * low
            axis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)) if wide else AutoLocator())
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(NullFormatter())
        axes.grid(which="both", alpha=0.2)
        figure.legend(loc="outside right upper", frameon=False)
        figure.savefig(path, dpi=110)
