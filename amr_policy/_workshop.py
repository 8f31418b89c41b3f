"""All that `amr_policy.training` and `amr_policy.export` use of the runtime.

Training must see a field exactly as the controller does, and must run its networks inside the real
controller. It does both through this module, so that the rest of the runtime can change without it.
The runtime never imports this module. Everything here is for serial meshes.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from amr_policy._anticipate import corrections, forecast
from amr_policy._anticipate.drift import Drift
from amr_policy._anticipate.transport import sweep
from amr_policy._controller import RefinementController
from amr_policy._estimate.errors import ErrorModel
from amr_policy._estimate.features import axes, observation
from amr_policy._estimate.features.estimator import FeatureEstimator, Kind
from amr_policy._estimate.protocol import Estimator, Network, Request
from amr_policy._estimate.spectrum import estimator as order_outputs
from amr_policy._estimate.spectrum.faces import measure_jumps
from amr_policy._estimate.spectrum.observation import (
    BY_AXIS,
    ORDER,
    Observation,
    charged_axes,
    charges,
)
from amr_policy._estimate.window import encoder
from amr_policy._estimate.window import observation as window
from amr_policy._estimate.window.estimator import run_stages
from amr_policy._hosts.common import orders
from amr_policy._hosts.common.observed import Subject
from amr_policy._hosts.common.order_transfer import conform
from amr_policy._hosts.common.orders import set_orders
from amr_policy._hosts.common.reading import read_connectivity, read_coordinates, read_field
from amr_policy._hosts.common.remesh import Remesher
from amr_policy._mesh import spectral
from amr_policy._mesh.function import Block, Function
from amr_policy._mesh.reference import BOXES, SHAPES, Basis, Shape, monomials
from amr_policy._mesh.snapshot import MeshField, MeshSnapshot, mesh_snapshot
from amr_policy._plan.orders import dofs_of, levelled
from amr_policy._policy import file as policy_file
from amr_policy._policy.file import PolicyFile, check_policy, read_policy_file, shipped_policies
from amr_policy._policy.network import Policy, session
from amr_policy._support.atomic import write_atomically
from amr_policy._support.clock import Clock
from amr_policy._support.kernels import inline, kernel
from amr_policy._support.team import ALONE

# fmt: off
__all__ = [
    # A mesh and a field as arrays
    "BOXES", "SHAPES", "Basis", "Block", "Function", "MeshSnapshot", "Shape", "MeshField",
    "monomials", "read_coordinates", "read_field", "refine", "take_snapshot",
    # What the networks see
    "AXES", "ELEMENTS", "EARLIER_FORECAST", "ENCODER", "FIELD_KIND", "FORECAST", "HIGHEST_ORDER",
    "LATER", "OBSERVATIONS", "ORDERS", "forecast_weight", "observe_axes", "observe_elements",
    "observe_windows",
    # Networks inside the controller
    "Forecast", "Trainee", "controller",
    # Elements that differ in order
    "BY_AXIS", "ORDER", "Observation", "OrderTrainee", "Request", "charged_axes", "charges",
    "conform", "dofs_of", "levelled", "measure_jumps", "order_outputs", "set_orders",
    "snapshot_by_order", "spectral",
    # Policy files
    "FILE", "HEADS", "PolicyFile", "check_policy", "read_policy_file",
    "shipped_policies", "ways_to_run",
    # Tools
    "inline", "kernel", "write_atomically",
]
# fmt: on

Arrays = dict[str, np.ndarray]
_NORMS = "l2", "h1"


class Head(NamedTuple):
    """The number of columns that one network of a `features` policy takes and gives."""

    inputs: int
    outputs: int


class Encoder(NamedTuple):
    """The fixed first layer of a `window` policy: its outputs, and the constants in its formula."""

    width: int
    floor: float
    slope: float
    spread: float


class FileFormat(NamedTuple):
    version: int
    metadata_key: str
    opset: int


ELEMENTS = Head(observation.COUNT, observation.OUTPUTS)
LATER = observation.LATER  # further outputs for elements, from format 2 on
HIGHEST_ORDER = observation.HIGHEST_ORDER
AXES = Head(axes.COUNT, axes.OUTPUTS)
FORECAST = Head(corrections.COUNT, corrections.OUTPUTS)
EARLIER_FORECAST = Head(corrections.EARLIER_COUNT, corrections.EARLIER_OUTPUTS)  # in format 2
FIELD_KIND = corrections.HIGH_ORDER, corrections.CONTINUOUS, corrections.SYSTEM  # among the inputs
ORDERS = Head(policy_file.SPECTRA, policy_file.ORDER_OUTPUTS)
# Their names in a file. Format 1 has the first, and format 2 all but the last.
HEADS = "outputs", "axis_outputs", "corrections", "order_outputs"
ENCODER = Encoder(policy_file.ENCODED, encoder.FLOOR, encoder.SLOPE, encoder.SPREAD)
FILE = FileFormat(policy_file.FORMAT, policy_file.METADATA_KEY, policy_file.MIN_OPSET)
OBSERVATIONS = {  # as a policy file describes them
    "features": {"kind": "features", "version": observation.VERSION, "count": observation.COUNT},
    "window": window.OBSERVATION,
}


def take_snapshot(field: Any, paths: bool = False) -> MeshField:
    """A GridFunction as the controller observes it, with the mesh's coordinates.

    `observe_axes` needs `paths`.
    """
    space = field.FESpace()
    mesh = space.GetMesh()
    coordinates, links = read_coordinates(mesh), read_connectivity(mesh, ALONE)
    snapshot = mesh_snapshot(coordinates, links, mesh.Dimension(), paths=paths)
    vector_elements = space.FEColl().Name().startswith(("ND", "RT"))
    function = Subject(field, None, "l2").read().function if vector_elements else read_field(field)
    return MeshField(replace(snapshot, coordinates=coordinates), function)


def snapshot_by_order(field: Any) -> MeshField:
    """A GridFunction as the controller observes it with max_order."""
    mesh = field.FESpace().GetMesh()
    coordinates, links = read_coordinates(mesh), read_connectivity(mesh, ALONE)
    snapshot = mesh_snapshot(coordinates, links, mesh.Dimension(), paths=True)
    return MeshField(snapshot, orders.read_field(field))


def refine(mesh: Any, marks: np.ndarray) -> np.ndarray:
    """Split these elements as the controller does, and return the parent of each element."""
    return Remesher(mesh, 0, ALONE, Clock()).refine(marks)


def observe_elements(snapshot: MeshField) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The features (n, inputs), the kinds (n, 3), and the scales of the outputs (n, norm)."""
    mesh, field = snapshot.mesh, snapshot.field
    seen, every = observation.Observation(mesh, field), np.arange(mesh.count)
    features = seen.features()  # first, since it measures the scales
    scales = [seen.scale(norm, every) * seen.units.of_error(norm) for norm in _NORMS]
    kinds = np.broadcast_arrays(*observation.kind(mesh.codes, field))
    return features, np.transpose(kinds), np.stack(scales, axis=1)


def observe_axes(snapshot: MeshField) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
    """A function from m elements to features (m, dim, inputs), and the scales (norm, dim, n)."""
    seen = axes.observe_axes(snapshot.mesh, snapshot.field)
    return seen.features, np.stack([np.multiply(*seen.scale(norm)) for norm in _NORMS])


def observe_windows(snapshot: MeshField, depths: np.ndarray, graph: bool) -> list[np.ndarray]:
    """The windows; with `graph`, also the neighbours and their differences in depth."""
    tables = window.neighbour_table(snapshot, depths) if graph else ()
    return [window.observe_windows(snapshot, depths), *tables]


def forecast_weight(output: str, source: str) -> tuple[int, int]:
    """Where a forecast network has the weight from this input, or "bias", to this output."""
    column = corrections.COUNT if source == "bias" else getattr(corrections, source.upper())
    return forecast.Corrections._fields.index(output), column


class Trainee(FeatureEstimator):
    """The `Estimator` of networks that are in no file yet. Format 1 has only the first network.

    `explore(snapshot, error)` may return a factor on each element's predicted errors.
    """

    def __init__(
        self,
        elements: Callable[[Kind, np.ndarray], np.ndarray],
        axes: Network | None = None,
        forecast: Network | None = None,
        explore: Callable[[MeshField, np.ndarray], np.ndarray | None] | None = None,
    ) -> None:
        outputs = ELEMENTS.outputs + (0 if axes is None else LATER)
        super().__init__(partial(partial, elements), "in training", outputs, axes, forecast)
        self._explore = explore

    def estimate(self, snapshot: MeshField, request: Request) -> ErrorModel:
        model = super().estimate(snapshot, request)
        factor = self._explore(snapshot, model.error) if self._explore else None
        return model if factor is None else model.mapped(lambda column: column * factor)

    def squared_errors(self, field: Any) -> np.ndarray:
        """Each element's predicted squared L2 error."""
        model = self.estimate(take_snapshot(field), Request("l2", 1, Clock()))
        return model.error * model.unit


class OrderTrainee(Estimator):
    """An `Estimator` for max_order alone. `answer` stands in for the network."""

    name, chooses_axes, knows_orders = "in training", True, True

    def __init__(self, answer: Callable[[Observation, MeshField, Request], np.ndarray]) -> None:
        self._answer = answer

    def estimate(self, snapshot: MeshField, request: Request) -> ErrorModel:
        seen = order_outputs.look(snapshot, request)
        return order_outputs.interpret(
            self._answer(seen, snapshot, request), seen, snapshot, request
        )


@dataclass(frozen=True)
class Forecast:
    """What `step` foresaw at one remesh, before the forecast network corrected it."""

    start: float
    horizon: float
    mesh: MeshSnapshot
    error: np.ndarray  # squared, in any unit
    decay: np.ndarray  # the share of it that one refinement leaves
    drift: Drift
    motion: np.ndarray  # the inputs of the forecast network

    def spread(self, network: Network) -> np.ndarray:
        """Each element's error over the horizon, if this network corrects the forecast."""
        learned, none = corrections.correct(network, self.motion), np.zeros_like(self.error)
        model = ErrorModel(self.error * learned.weight, none, none)
        return sweep(model, self.mesh, forecast.corrected(self.drift, learned)).error


def controller(
    field: Any,
    estimator: Estimator,
    witness: Callable[[Forecast], object] | None = None,
    **options: Any,
) -> RefinementController:
    """A controller with this estimator for its policy. `witness` sees each forecast of `step`."""

    def show(seen: forecast.Forecast) -> None:
        assert witness is not None
        mesh = copy.deepcopy(replace(seen.mesh, coordinates=None))  # it holds views into MFEM
        errors = seen.model.error, seen.model.decay
        witness(Forecast(seen.start, seen.horizon, mesh, *errors, seen.drift, seen.motion))

    watched = copy.copy(estimator)
    watched.witness = show if witness else None
    return RefinementController(field, watched, **options)  # type: ignore[arg-type]


def run_policy(policy: Policy, inputs: Arrays, threads: int) -> np.ndarray:
    """The outputs of all its networks side by side, computed as the controller computes them."""
    if policy.kind == "features":
        features, *others = inputs.values()
        results = [policy.for_kind(tuple(inputs.get("kind", ())))(features)]
        results += map(policy.run_head, HEADS[1:], others[1:])
        return np.hstack(results)
    values, depths, *graph = inputs.values()
    windows = np.stack([values, depths])
    return run_stages(policy, lambda a, b: windows[:, a:b].copy(), len(values), graph, threads)


def ways_to_run(file: PolicyFile) -> dict[str, Callable[[Arrays], np.ndarray]]:
    """As the controller runs the file, and as one graph. They should all agree."""
    whole = session(file.model.SerializeToString(), 1, whole_mesh=True)

    def in_one_piece(inputs: Arrays) -> np.ndarray:
        outputs = whole.run(None, inputs)
        return np.hstack(outputs) if file.layout in ("heads", "orders") else outputs[0]

    ways = {f"on {n} thread(s)": partial(run_policy, Policy(file, n), threads=n) for n in (1, 2)}
    return {**ways, "in one piece": in_one_piece}
