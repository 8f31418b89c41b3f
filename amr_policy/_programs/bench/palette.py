"""How a method looks in every picture: one colour each, distinct for colour-blind readers too."""

import zlib
from collections.abc import Iterable
from typing import Any

# A name belongs to the longest of these that it begins with. The rest of it is a setting.
COLOURS = {
    "Policy": "#0072B2",
    "default": "#0072B2",
    "Policy with velocity": "#56B4E9",
    "Policy with velocity and wave speed": "#002B5C",
    "ZZ": "#E69F00",
    "ZZ with velocity": "#D55E00",
    "Swept": "#7B4A12",
    "Buffered": "#CC79A7",
    "Threshold": "#009E73",
    "Uniform": "#6E6E6E",
    "IPN": "#6A3D9A",
    "ipn": "#6A3D9A",
    "Graphnet": "#A6A000",
    "graphnet": "#A6A000",
    "Hypernet": "#B2182B",
    "Random": "#C8C8C8",
    "TrueError": "#9FB1C1",
    "GreedyOptimal": "#66798C",
}
_SPARE = ("#6A3D9A", "#A6A000", "#B2182B", "#000000", "#17BECF")
_SETTINGS = (("o", "-"), ("s", "--"), ("^", ":"), ("D", "-."))


def colour(name: str) -> str:
    method = max(filter(name.startswith, COLOURS), key=len, default=None)
    return COLOURS[method] if method else _SPARE[zlib.crc32(name.encode()) % len(_SPARE)]


def styles(names: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Matplotlib's keywords for each curve. Settings of one method differ in marker and dashes."""
    chosen: dict[str, dict[str, Any]] = {}
    for name in names:
        earlier = sum(style["color"] == colour(name) for style in chosen.values())
        marker, dashes = _SETTINGS[earlier % len(_SETTINGS)]
        ours = name.startswith("Policy")
        chosen[name] = {
            "color": colour(name),
            "marker": marker,
            "linestyle": dashes,
            "linewidth": 2.2 if ours else 1.4,
            "markersize": 5 if ours else 4,
        }
    return chosen


def plain_ticks(axes: Any) -> None:
    """Label logarithmic axes with ordinary numbers, however short or long their range."""
    from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

    for axis in axes.xaxis, axes.yaxis:
        low, high = axis.get_view_interval()
        if high < 5 * low:
            axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
        else:
            steps = (1, 2, 3, 5) if high < 30 * low else (1, 2, 5) if high < 200 * low else (1,)
            axis.set_major_locator(LogLocator(subs=steps))
        axis.set_major_formatter(lambda x, _: f"{x:,.0f}" if x >= 1000 else _short(x))
        axis.set_minor_locator(NullLocator())
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def _short(x: float) -> str:
    return f"{x:.6f}".rstrip("0").rstrip(".") if x >= 1e-5 else f"{x:g}"
