"""What the user says of the time until the next call, checked."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from amr_policy._hosts.protocol import Host
from amr_policy._options import not_negative


@dataclass(frozen=True)
class Motion:
    displacement: np.ndarray  # velocity times horizon: (sdim,), or (n, sdim) at the centres
    reach: float  # wave speed times horizon

    def summary(self, one_mesh: bool) -> list[Any]:
        """What all ranks must give alike. Separate meshes may each have their own velocity."""
        constant = self.displacement.ndim == 1
        if not one_mesh:
            return [bool(self.reach)]
        return [self.displacement.tolist() if constant else "one for each element", self.reach]


def read_motion(host: Host, velocity: Any, horizon: Any, wave_speed: Any) -> Motion | None:
    wave_speed = not_negative("wave_speed", wave_speed)
    if velocity is None and horizon is None and wave_speed == 0:
        return None
    if horizon is None or (velocity is None and wave_speed == 0):
        raise ValueError(
            "velocity or wave_speed go together with horizon, the simulated time until the next "
            "adapt: give both or neither"
        )
    horizon = not_negative("horizon", horizon)

    count, sdim = host.count(), host.sdim
    values = np.zeros(sdim) if velocity is None else np.asarray(host.velocity(velocity))
    if values.dtype.kind not in "fiu":
        raise TypeError(
            f"velocity cannot be a {type(velocity).__name__} of this kind: give a real vector, an "
            "(elements, dim) array, a VectorCoefficient or a vector GridFunction"
        )
    if sdim == 1 and values.shape in ((), (count,)) and values.shape != (1,):
        values = values[..., None]
    if values.shape not in ((sdim,), (count, sdim)):
        raise ValueError(
            f"velocity has shape {values.shape}: give one vector ({sdim},) or one for each "
            f"element of the mesh as it is now ({count}, {sdim})"
        )
    finite = np.isfinite(values)
    if not finite.all():
        what = "NaN" if np.isnan(values).any() else "Inf"
        where = f" in element {int(np.argmin(finite.all(axis=1)))}" if values.ndim == 2 else ""
        raise ValueError(f"the velocity has {what}{where}: give a finite velocity")
    if float(np.abs(values).max(initial=wave_speed)) * horizon > 1e100:
        raise ValueError("velocity times horizon is over 1e100, or Inf: check both")
    return Motion(values.astype(np.float64) * horizon, wave_speed * horizon)
