"""A run's learning curve, as a table and a picture."""

import io
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from amr_policy._workshop import write_atomically


def smoothed(curve: np.ndarray, points: int = 40) -> np.ndarray:
    """The means of consecutive rows, in at most so many points."""
    return np.array([part.mean(axis=0) for part in np.array_split(curve, min(points, len(curve)))])


def write_curve(out: Path, curve: list[list[float]]) -> None:
    """curve.csv and curve.png, from rows of episodes played and mean return."""
    rows = "".join(f"{episodes:.0f},{reward!r}\n" for episodes, reward in curve)
    write_atomically(out / "curve.csv", f"episodes,return\n{rows}".encode())
    figure = Figure(figsize=(6, 3.5), layout="constrained")
    axes = figure.subplots()
    axes.plot(*np.transpose(curve), color="0.85", label="each update")
    axes.plot(*smoothed(np.array(curve)).T, label="mean")
    axes.set(xlabel="episodes", ylabel="return while exploring")
    axes.legend()
    save_figure(figure, out / "curve.png")


def save_figure(figure: Figure, path: Path) -> None:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=100)
    write_atomically(path, picture.getvalue())
