"""Finding a mesh and a field in a VisIt data collection, from its .mfem_root file."""

import json
import re
from pathlib import Path

from amr_policy._files.text import damaged, read_bytes, tidy


def locate(root: Path, field: str | None, domain: int | None) -> tuple[Path, Path]:
    """The files of the mesh and the named field. Each MPI rank saves its own domain."""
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
    if field is None and len(fields) == 1:
        (field,) = fields
    if field not in fields:
        problem = "holds several fields" if field is None else f"has no field {field!r}"
        raise ValueError(f"{root} {problem}: name one of {', '.join(fields)}")
    if (domain is None and domains > 1) or (domain or 0) >= domains:
        raise ValueError(
            f"{root} has {domains} domain(s), one per MPI rank: "
            f"choose one with --domain 0 to {domains - 1}"
        )

    def file(pattern: str) -> Path:
        rank = re.sub(r"%0(\d\d?)d$", lambda width: f"{domain or 0:0{width[1]}d}", pattern)
        return root.parent / rank

    return file(mesh), file(fields[field])
