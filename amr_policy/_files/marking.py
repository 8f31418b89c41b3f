"""The work of `amr-policy mark`: read, score, mark, and write what was asked for."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from amr_policy._files.isolation import Child


@dataclass(frozen=True)
class Job:
    mesh: Path
    field: Path
    k: int | None
    fraction: float
    controller: dict[str, Any]  # arguments of RefinementController
    flow: dict[str, Any]  # velocity and horizon
    glvis: Path | None
    paraview: Path | None
    png: Path | None

    def run(self, child: Child) -> tuple[np.ndarray, np.ndarray]:
        """Every element's score, and the marked elements, best first."""
        from amr_policy._controller import RefinementController
        from amr_policy._files import saved, viewers

        with child.reading(self.mesh):
            mesh = saved.read_mesh(self.mesh, child.scratch)
        with child.reading(self.field):
            field = saved.read_field(self.field, mesh, self.mesh)
        if self.png and (mesh.Dimension(), mesh.SpaceDimension()) != (2, 2):
            raise ValueError(f"--png draws flat 2D meshes only: use --paraview for {self.mesh}")

        k = math.ceil(self.fraction * mesh.GetNE() - 1e-9) if self.k is None else self.k
        try:
            controller = RefinementController(field, **self.controller)
            scores = np.array(controller.score(**self.flow))
            marks = np.array(controller.mark(k, **self.flow), int)
        except (ValueError, TypeError) as error:
            raise ValueError(f"cannot score {self.field} on {self.mesh}: {error}") from error

        if self.glvis:
            viewers.write_glvis(self.glvis, scores, mesh.Dimension())
        if self.paraview:
            viewers.write_paraview(self.paraview, field, scores, marks, child.scratch)
        if self.png:
            from amr_policy._files.picture import draw_marks

            draw_marks(self.png, field, scores, marks, Path(self.controller["policy"]).stem)
        return scores, marks
