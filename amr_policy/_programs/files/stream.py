"""A stream for GLVis, as `glvis -save` records it: meshes, fields and commands in one text."""

import re
import warnings
from pathlib import Path

from amr_policy._programs.files import formats
from amr_policy._programs.files.text import Source, damaged, read_bytes, tidy, without_comments

# A command such as `window_title 'u'` need not end its line before the next frame begins.
_FRAME = re.compile(
    r"(?:parallel +(?P<ranks>\d+) +(?P<rank>\d+)\s+)?"
    r"(?P<kind>solution|mesh|quadrature|v?fem[23]d(?:_gf)?_data(?:_keys)?)\s+(?=^MFEM )",
    re.MULTILINE,
)
_HEADER = re.compile(
    r"^(?P<nodes>nodes\s+)?((Par)?ComplexGridFunction\s+)?(MFEM )?FiniteElementSpace\b(?s:.*?)"
    r"^Ordering:.*(\s+NURBS(?s:.*?)^End: .*)?",
    re.MULTILINE,
)
_COMMAND = re.compile(r"^(?!nan|inf)[a-z]", re.MULTILINE | re.IGNORECASE)


def is_stream(data: bytes) -> bool:
    return _FRAME.match(without_comments(tidy(data[:2000])).lstrip()) is not None


def read_stream(path: Path, frame: int | None, domain: int | None) -> list[list[Source]]:
    """The mesh and the field of each rank in one frame, by default the last."""
    text = without_comments(tidy(read_bytes(path)))
    starts = list(_FRAME.finditer(text))
    ends = [start.start() for start in starts[1:]] + [len(text)]
    by_rank: dict[int, list[tuple[re.Match[str], int]]] = {}
    for start, end in zip(starts, ends, strict=True):
        by_rank.setdefault(int(start["rank"] or 0), []).append((start, end))
    if domain is not None and domain not in by_rank:
        raise ValueError(f"{path} has no part from rank {domain}: leave out --domain")
    ranks = sorted(by_rank) if domain is None else [domain]
    if len(ranks) > 1 and ranks != list(range(min(int(starts[0]["ranks"] or 1), len(ranks) + 1))):
        raise ValueError(f"{path} lacks the parts of some ranks: add them, or give --domain")

    count = min(len(by_rank[rank]) for rank in ranks)
    if frame is None and count > 1:
        warnings.warn(
            f"{path} has {count} frames, and the last is scored: "
            f"choose another with --frame 0 to {count - 1}",
            stacklevel=2,
        )
    if (frame or 0) >= count:
        raise ValueError(f"{path} has {count} frame(s): choose one with --frame 0 to {count - 1}")
    return [
        _split(path, text, *by_rank[rank][count - 1 if frame is None else frame]) for rank in ranks
    ]


def _split(path: Path, text: str, start: re.Match[str], end: int) -> list[Source]:
    if not re.search("solution|_gf_", start["kind"]):
        raise formats.unread(
            path,
            f"a GLVis stream of the kind {start['kind']!r}",
            "send 'solution', the mesh and a GridFunction",
        )
    headers = list(_HEADER.finditer(text, start.end(), end))
    if not headers or headers[-1]["nodes"]:
        raise damaged(path, "no field follows the mesh")
    command = _COMMAND.search(text, headers[-1].end(), end)
    edges = start.end(), headers[-1].start(), command.start() if command else end
    return [
        Source(path, ("\n" * text.count("\n", 0, first) + text[first:last]).encode())
        for first, last in zip(edges, edges[1:], strict=False)
    ]
