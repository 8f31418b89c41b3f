"""Finding a mesh and a field in a VisIt data collection, from its .mfem_root file."""

import json
import re
from pathlib import Path

from amr_policy._programs.files.text import check_is_file, damaged, read_bytes, tidy


def locate(root: Path, names: list[str | None], domain: int | None) -> list[list[Path]]:
    """For each MPI rank, or for that one `domain`, the files of the mesh and the named fields."""
    try:
        main = json.loads(tidy(read_bytes(root)))["dsets"]["main"]
        domains, mesh = int(main["domains"]), str(main["mesh"]["path"])
        fields = {
            name: str(entry["path"])
            for name, entry in main.get("fields", {}).items()
            if entry["tags"]["assoc"] == "nodes"  # the others are quadrature data
        }
    except (
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        OverflowError,
        RecursionError,
    ) as error:
        raise damaged(root, "it is not the JSON of a VisIt data collection") from error

    if not fields:
        raise ValueError(f"{root} holds no grid function: call RegisterField before Save")
    patterns = [mesh]
    for name in names:
        if name is None and len(fields) == 1:
            (name,) = fields
        if name not in fields:
            problem = "holds several fields" if name is None else f"has no field {name!r}"
            raise ValueError(f"{root} {problem}: name one of {', '.join(fields)}")
        patterns.append(fields[name])
    if domains < 1:
        raise damaged(root, f"it has {domains} domains")
    if (domain or 0) >= domains:
        raise ValueError(
            f"{root} has {domains} domain(s), one per MPI rank: "
            f"choose one with --domain 0 to {domains - 1}"
        )

    def file(pattern: str, rank: int) -> Path:
        path = root.parent / re.sub(r"%0(\d\d?)d$", lambda m: f"{rank:0{m[1]}d}", pattern)
        check_is_file(path, "mesh" if pattern is mesh else "field")
        return path

    ranks = range(domains) if domain is None else [domain]
    return [[file(pattern, rank) for pattern in patterns] for rank in ranks]
