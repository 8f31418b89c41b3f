"""The `Host` for a PyMFEM field."""

import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from amr_policy._hosts.protocol import Warn
from amr_policy._hosts.pymfem import bindings as bind
from amr_policy._hosts.pymfem import checks, coarsenable, labels, reading, refinable, tree
from amr_policy._hosts.pymfem.coefficients import read_scalar, read_velocity
from amr_policy._hosts.pymfem.followers import Followers
from amr_policy._hosts.pymfem.ownership import held_mesh, hold_space
from amr_policy._hosts.pymfem.remesh import Remesher, has_signs, send_signed
from amr_policy._hosts.pymfem.tracking import Tracked
from amr_policy._mesh.families import Families
from amr_policy._mesh.function import Function, Observed
from amr_policy._mesh.reference import SHAPES
from amr_policy._mesh.snapshot import Connectivity
from amr_policy._options import Options, chosen_components
from amr_policy._support.clock import Clock
from amr_policy._support.team import ALONE, Team


def team_for(field: Any, comm: Any) -> Team:
    """A ParMesh brings its own communicator; serial meshes use the one given."""
    if not bind.is_a(field, "GridFunction"):
        raise TypeError(f"field must be a PyMFEM GridFunction, not a {type(field).__name__}")
    if comm is not None and not type(comm).__module__.startswith("mpi4py"):
        raise TypeError(f"comm must be an mpi4py communicator, not a {type(comm).__name__}")
    mesh = held_mesh(hold_space(field, bind.space_of(field)))
    if not bind.is_a(mesh, "ParMesh"):
        return Team(comm)
    if comm is not None and comm.Get_group().Compare(mesh.GetComm().Get_group()) != 0:
        raise ValueError("comm is not the ParMesh's own communicator: leave it out")
    return Team(mesh.GetComm())


class PyMFEMHost:
    """`Host` says what the methods do."""

    relative = False

    def __init__(
        self, field: Any, components: Any, options: Options, team: Team, clock: Clock
    ) -> None:
        self._field, self._tracked = field, Tracked(field)
        self._mesh = mesh = self._tracked.mesh
        checks.check_observable(field.FESpace())
        checks.check_rebalance(mesh, options.rebalance)
        self._components = chosen_components(components, field.FESpace().GetVDim())
        self.team, self.partitioned = team, bind.is_a(mesh, "ParMesh")
        self.dim, self.sdim = mesh.Dimension(), mesh.SpaceDimension()
        self._sharing = team if self.partitioned else ALONE  # the ranks that share this mesh
        self._options, self._clock = options, clock
        self._remesher = Remesher(mesh, options.nc_limit, self._sharing, clock)
        self._depths = tree.Depths(mesh)
        self._followers = Followers(self._tracked, self._sharing)
        self._following = False
        self._vetted: tuple[int, bytes] | None = None  # the `_state` that is known to be fit
        self._anisotropic_3d = False

    def summary(self) -> dict[str, Any]:
        """What all ranks must give alike."""
        return {"field": self._tracked.summary([self._field]), "components": self._components}

    def track(self, things: list[Any], true_dofs_of: Any) -> None:
        self.team.agree(call="track")
        with self.team.together():
            summary = self._tracked.summary(things)
        self._sharing.agree(**{"what they track": summary})
        with self.team.together():
            self._tracked.add(things)

    def check_same(self, mesh: Any) -> None:
        self.team.agree(call="Apply")
        with self.team.together():
            if not bind.is_a(mesh, "Mesh"):
                raise TypeError(f"Apply takes the field's Mesh, not a {type(mesh).__name__}")
            if bind.address(mesh) != bind.address(self._mesh):
                raise ValueError("Apply got another mesh than the field's: pass the field's mesh")

    def count(self) -> int:
        return self._mesh.GetNE()

    def version(self) -> int:
        return self._mesh.GetSequence()

    def refresh(self) -> None:
        with self.team.together():
            self._tracked.check_current(everything=False)
            checks.check_nodes(self._mesh)
        self.sdim = self._mesh.SpaceDimension()
        self._followers.load_true_dofs()

    def fields(self) -> list[Observed]:
        field = reading.read_field(self._field)
        if self._components is not None:
            field = replace(field, values=field.values[:, self._components])
        return [Observed(field)]

    def projecting(self) -> AbstractContextManager[None]:
        return self._followers.projecting()

    def coordinates(self) -> Function:
        return reading.read_coordinates(self._mesh)

    def points(self) -> np.ndarray:
        nodes = self._mesh.GetNodes()
        return reading.read_vertices(self._mesh).T if nodes is None else bind.component_view(nodes)

    def connectivity(self) -> Connectivity:
        return reading.read_connectivity(self._mesh, self.team)

    def depths(self, elements: np.ndarray) -> np.ndarray:
        return self._depths.of(elements)

    def velocity(self, given: Any) -> Any:
        return read_velocity(given, self._mesh)

    def attributes(self) -> np.ndarray:
        return reading.read_attributes(self._mesh)

    def at_centres(self, given: Any) -> np.ndarray | None:
        return read_scalar(given, self._mesh)

    @contextmanager
    def changing(self, tracked: bool, several: bool, warn: Warn) -> Iterator[None]:
        mesh, followers = self._mesh, self._followers
        with self.team.together():
            self._vet_tree()
            if tracked:
                followers.gather(several)
        if tracked:
            followers.agree()
        with self.team.together():  # the user may have made warnings errors
            cautions = [refinable.submesh_caution(mesh), self._rebalance_obstacle()]
            for caution in filter(None, cautions + followers.cautions * tracked):
                warn(caution)
        self._depths.follow()
        self._following = tracked
        try:
            with labels.lists_kept(mesh):
                yield
        finally:
            self._following, self._vetted = False, self._state()
            followers.finish()

    def obstacle_to_coarsening(self) -> str | None:
        if self._anisotropic_3d:
            return "MFEM cannot coarsen an anisotropically refined 3D mesh; refine isotropically"
        return coarsenable.obstacle_in_spaces(self._mesh, self._spaces())

    def families(self) -> Families:
        families = tree.read_families(self._mesh, self._sharing, self._remesher.nc_limit)
        families.allowed &= labels.Labels(self._mesh).of_one_kind(families)
        if self._signed_fields():  # MFEM would mix dofs that two ranks orient differently
            families.allowed &= ~families.shared
        return families

    def forces_refinements(self) -> bool:
        closes = self.dim > 1 and tree.splits_without_hanging_nodes(self._mesh)
        return bool(self._remesher.nc_limit or closes or self._anisotropic_3d)

    def trial(self, marks: np.ndarray) -> int:
        return self._remesher.trial(marks)

    def refine(self, marks: np.ndarray) -> np.ndarray:
        if not self.partitioned and len(marks) == 0:  # one of several meshes that share a budget
            return np.arange(self.count())
        with self._operation():
            parent = self._remesher.refine(marks)
        self._depths.refined(parent, marks)
        return parent

    def coarsen(self, families: Families, merged: np.ndarray) -> np.ndarray | None:
        concerned, leaving = self.partitioned or bool(merged.any()), families.spread(merged)
        unsafe = concerned and coarsenable.adds_dofs(
            self._mesh, self._spaces(), leaving, lambda copy: self._remesher.merge(copy, leaving)
        )
        if self.team.max(unsafe):
            return None
        if not concerned:
            return np.arange(self.count())
        with self._operation():
            origin = self._remesher.coarsen(families, merged)
        self._depths.coarsened(origin, leaving[origin])
        return origin

    def densities(self, write: bool) -> list[Function]:
        fields = [f for f in self._followers.fields if re.match("L2(?!Int)", _collection_name(f))]
        return [reading.read_field(field, write) for field in fields]

    def rebalance(self) -> None:
        if self._rebalance_obstacle():
            return
        receivers = [send_signed(field, self.team) for field in self._signed_fields()]
        with self._operation():
            self._remesher.rebalance()
        for receive in receivers:
            receive()

    @contextmanager
    def _operation(self) -> Iterator[None]:
        if self._following:
            self._followers.before_operation()
        yield
        if self._following:
            with self._clock.stage("mfem"):
                self._followers.after_operation()

    def _spaces(self) -> list[Any]:
        return list(self._tracked.all_spaces().values())

    def _signed_fields(self) -> list[Any]:
        return [field for field in self._followers.fields if has_signs(field.FESpace())]

    def _state(self) -> tuple[int, bytes]:
        mesh = self._mesh
        return mesh.GetSequence(), mesh.GetBdrAttributeArray().tobytes() if mesh.GetNBE() else b""

    def _vet_tree(self) -> None:
        """These checks visit single elements, so they run only after a change by someone else."""
        mesh = self._mesh
        if self._vetted != self._state():
            checks.check_mesh(mesh)
            has_tree = mesh.Nonconforming()
            self._anisotropic_3d = has_tree and self.dim == 3 and tree.is_anisotropic(mesh)
            if has_tree:
                labels.check_boundary_in_tree(mesh)
            refinable.check_refinable(mesh, self._anisotropic_3d)

    def _rebalance_obstacle(self) -> str | None:
        codes = [code for code in SHAPES if self._mesh.HasGeometry(code)]
        for field in self._signed_fields() if self._options.rebalance else []:
            if any(coarsenable.transforms_dofs(field.FESpace().FEColl(), code) for code in codes):
                return (
                    f"not rebalancing: MFEM would corrupt a field in {_collection_name(field)} on "
                    "tetrahedra or wedges; use order 1, or make that field anew after a remesh"
                )
        return None


def _collection_name(field: Any) -> str:
    return field.FESpace().FEColl().Name()
