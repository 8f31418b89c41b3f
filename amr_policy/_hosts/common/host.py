"""The `Host` for an MFEM field."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from amr_policy._hosts.common import bindings as bind
from amr_policy._hosts.common import checks, coarsenable, labels, reading, refinable, tree
from amr_policy._hosts.common.adjoints import Adjoints
from amr_policy._hosts.common.coefficients import read_scalar, read_velocity
from amr_policy._hosts.common.conservation import Ledger
from amr_policy._hosts.common.doubled import Doubled
from amr_policy._hosts.common.element_values import ElementValues, is_array
from amr_policy._hosts.common.fluxes import keep_fluxes
from amr_policy._hosts.common.followers import Followers
from amr_policy._hosts.common.history import History
from amr_policy._hosts.common.local_dofs import transforms_dofs
from amr_policy._hosts.common.observed import Subject, components_by_field, is_list, listed_fields
from amr_policy._hosts.common.program import Program
from amr_policy._hosts.common.quadrature import is_quadrature
from amr_policy._hosts.common.remesh import Remesher, has_signs, send_signed
from amr_policy._hosts.common.tracking import Tracked
from amr_policy._hosts.protocol import Warn
from amr_policy._mesh.families import Families, Merge
from amr_policy._mesh.function import Function, Observed
from amr_policy._mesh.snapshot import Connectivity
from amr_policy._options import Options
from amr_policy._support.clock import Clock
from amr_policy._support.team import ALONE, Team

if TYPE_CHECKING:
    from amr_policy._hosts.common.order_keeper import OrderKeeper


def team_for(program: Program, field: Any, comm: Any) -> Team:
    """A ParMesh brings its own communicator; serial meshes use the one given.

    What is no field is left for the host to refuse, which it does on all ranks.
    """
    given = None if comm is None else program.link(comm)
    listed = field if is_list(field) else [field]
    field = next((f for f in listed if bind.is_field(f) and f.FESpace() is not None), None)
    if field is None:
        return Team(given)
    mesh = program.held_mesh(program.hold_space(field, bind.space_of(field)))
    if not bind.is_a(mesh, "ParMesh"):
        return Team(given)
    team = Team(own := program.link(mesh.GetComm()))
    team.agree(call="RefinementController")
    with team.together():
        if given is not None and not given.has_ranks_of(own):
            raise ValueError("comm is not the ParMesh's own communicator: leave it out")
    return team


class MFEMHost:
    """`Host` says what the methods do."""

    def __init__(
        self,
        program: Program,
        field: Any,
        components: Any,
        options: Options,
        team: Team,
        clock: Clock,
        adjoint: Any = None,
    ) -> None:
        self._fields, self.relative = listed_fields(field, "field"), is_list(field)
        self._program, self._tracked = program, Tracked(program, self._fields)
        self._mesh = mesh = self._tracked.mesh
        chosen = zip(self._fields, components_by_field(field, components), strict=True)
        self._subjects = [Subject(each, own, options.norm) for each, own in chosen]
        self._adjoints = Adjoints(adjoint, field, self._subjects, self._tracked, options.norm)
        by_region = options.weight, options.min_depth, options.max_depth
        for given in filter(bind.is_field, by_region):
            read_scalar(given, mesh, program)  # for its clear refusals
            self._tracked.add([given])
        self._weights = [ElementValues(mesh, options.weight)] if is_array(options.weight) else []
        checks.check_rebalance(mesh, options.rebalance)
        self.team, self.partitioned = team, bind.is_a(mesh, "ParMesh")
        self.dim, self.sdim = mesh.Dimension(), mesh.SpaceDimension()
        self._sharing = team if self.partitioned else ALONE  # the ranks that share this mesh
        self._options, self._clock = options, clock
        self._remesher = Remesher(mesh, options.nc_limit, self._sharing, clock)
        self._depths = tree.Depths(program, mesh)
        self._followers = Followers(self._tracked, self._sharing)
        self._following = False
        self._histories: list[History] = []
        self._vetted: tuple[int, bytes] | None = None  # the `_state` that is known to be fit
        self._anisotropic_3d = self._uneven = False
        # The space whose orders may change
        self._changing: Any = self._fields[0].FESpace() if options.max_order else None
        if self._has_orders():
            self._keeper.check()

    def summary(self) -> dict[str, Any]:
        """What all ranks must give alike."""
        return {
            "field": [self.relative, *self._tracked.summary(self._fields)],
            "adjoint": self._tracked.summary(self._adjoints.fields),
            "components": [subject.components for subject in self._subjects],
        }

    def track(self, things: list[Any], true_dofs_of: Any) -> None:
        self.team.agree(call="track")
        tracked = self._tracked
        with self.team.together():
            fields = [] if true_dofs_of is None else listed_fields(true_dofs_of, "true_dofs_of")
            if fields and len(things) != 1:
                raise ValueError(
                    f"true_dofs_of goes with one vector, not {len(things)} objects: call track() "
                    "once for each vector"
                )
            summary = tracked.summary(things + fields)
        self._sharing.agree(**{"what they track": summary})
        with self.team.together():
            state = tracked.new_state(things[0], fields) if fields else None
            for field in fields:
                checks.check_true_dofs(field.FESpace())
            quadratures = tracked.new_quadratures(things)
        own_rules = self._sharing.max([q.own_rule is not None for q in quadratures.values()])
        with self.team.together():
            for quadrature, anywhere in zip(quadratures.values(), own_rules, strict=True):
                if anywhere and quadrature.own_rule is None:
                    raise ValueError(
                        "this rank has no element to tell the rule of a QuadratureSpace: call "
                        "Rebalance() on the ParMesh before making it"
                    )
        with self.team.together():
            commit = tracked.admit(fields or [each for each in things if not is_quadrature(each)])
        commit()
        tracked.add_quadratures(quadratures, things)
        if state is not None:
            tracked.states[bind.address(state.vector)] = state

    def check_same(self, mesh: Any) -> None:
        self.team.agree(call="Apply")
        with self.team.together():
            if not bind.is_a(mesh, "Mesh"):
                raise TypeError(f"Apply takes the field's Mesh, not a {type(mesh).__name__}")
            if bind.address(mesh) != bind.address(self._mesh):
                raise ValueError("Apply got another mesh than the field's: pass the field's mesh")

    def count(self) -> int:
        return self._mesh.GetNE()

    def dofs(self) -> int:
        """This rank's true dofs of the observed spaces. In serial MFEM builds P to count them."""
        return sum(bind.space_of(field).GetTrueVSize() for field in self._fields)

    def version(self) -> int:
        varying = [space for space in self._tracked.spaces.values() if space.IsVariableOrder()]
        return self._mesh.GetSequence() + (sum(space.GetSequence() for space in varying) << 32)

    def varies(self) -> bool:
        spaces = (field.FESpace() for field in self._fields + self._adjoints.fields)
        return self._changing is not None or any(space.IsVariableOrder() for space in spaces)

    def components(self) -> int:
        return len(self._fields) * self._changing.GetVDim()

    def refresh(self) -> None:
        self._check(finite=True)
        self.sdim = self._mesh.SpaceDimension()
        self._followers.load_true_dofs()
        for weight in self._weights:
            weight.catch_up()

    def fields(self) -> list[Observed]:
        return [subject.read(self._changing) for subject in self._subjects]

    def adjoints(self) -> list[Observed]:
        return self._adjoints.read(self._changing)

    @contextmanager
    def projecting(self) -> Iterator[None]:
        self._check(finite=False)  # the vectors may not have been set yet
        with self._followers.projecting():
            yield
            if self._has_orders():
                self._keeper.conform(list(self._tracked.fields.values()))

    def coordinates(self) -> Function:
        return reading.read_coordinates(self._mesh)

    def points(self) -> np.ndarray:
        nodes = self._mesh.GetNodes()
        if nodes is None:
            return reading.read_vertices(self._mesh).T
        return bind.component_view(nodes).copy(order="K")  # see read_coordinates

    def connectivity(self) -> Connectivity:
        return reading.read_connectivity(self._mesh, self.team)

    def depths(self, elements: np.ndarray) -> np.ndarray:
        return self._depths.of(elements)

    def halvings(self, elements: np.ndarray) -> np.ndarray:
        return self._depths.by_axis()[elements]

    def memory(self) -> np.ndarray | None:
        return self.depths(np.arange(self.count()))[:, None] if self._mesh.Conforming() else None

    def recall(self, memory: np.ndarray) -> None:
        if self._mesh.Conforming():
            self._depths.assign(memory[:, 0])

    def refinement_flags(self) -> np.ndarray | None:
        bisected = self.dim == 3 and tree.splits_without_hanging_nodes(self._mesh)
        return self._program.refinement_flags(self._mesh) if bisected else None

    def set_refinement_flags(self, flags: np.ndarray) -> None:
        self._program.set_refinement_flags(self._mesh, flags)

    def velocity(self, given: Any) -> Any:
        return read_velocity(self._program, given, self._mesh)

    def attributes(self) -> np.ndarray:
        return reading.read_attributes(self._mesh)

    def at_centres(self, given: Any) -> np.ndarray | None:
        if self._weights and given is self._options.weight:
            return self._weights[0].read()
        return read_scalar(given, self._mesh, self._program)

    @contextmanager
    def changing(self, tracked: bool, several: bool, warn: Warn) -> Iterator[None]:
        mesh, followers = self._mesh, self._followers
        quadratures = self._tracked.quadratures.values()
        has_orders = self._has_orders()
        several |= has_orders  # MFEM's own Update would leave their true dofs wrong
        # The census lists objects as it finds them, so no rank may miss one because of a refusal.
        if tracked and several:
            followers.live_fields()
        for quadrature in quadratures:
            quadrature.live_functions()
        with self.team.together():
            self._vet_tree()
            for quadrature in quadratures:
                quadrature.check()
            if has_orders:
                self._keeper.check_forms()
            if tracked:
                followers.gather(several)
        if tracked:
            followers.agree()
        with self.team.together():  # the user may have made warnings errors
            cautions = [refinable.submesh_caution(self._program, mesh), self._rebalance_obstacle()]
            cautions.append(self._remesher.doubled.caution)
            for caution in filter(None, cautions + followers.cautions * tracked):
                warn(caution)
        # These follow even if nothing else does, since the user has no way to update them.
        self._histories = [History(each, mesh, self._sharing) for each in quadratures]
        self._depths.follow()
        self._following, version = tracked, self.version()
        if self._changing is not None:
            mesh.EnsureNCMesh(True)
        try:
            with labels.lists_kept(mesh):
                yield
        finally:
            self._following, self._vetted = False, self._state()
            self._histories = []
            if has_orders and self.version() != version:
                self._keeper.conform(followers.fields)
            followers.finish()

    def obstacle_to_coarsening(self) -> str | None:
        if self._anisotropic_3d:
            return "MFEM cannot coarsen an anisotropically refined 3D mesh; refine isotropically"
        if self._uneven:
            return f"MFEM would misplace the fields of merged elements, {refinable.UNEVEN}"
        return coarsenable.obstacle_in_spaces(self._mesh, self._spaces())

    def obstacle_to_anisotropy(self) -> str | None:
        if self.dim == 3 and self.partitioned:
            return "MFEM cannot split the hexahedra of a ParMesh along some axes only"
        return None

    def families(self) -> Families:
        families = tree.read_families(self._mesh, self._sharing, self._remesher.nc_limit)
        families.allowed &= labels.Labels(self._mesh).of_one_kind(families)
        if self._signed_fields():  # MFEM would mix dofs that two ranks orient differently
            families.allowed &= ~families.shared
        return families

    def forces_refinements(self) -> bool:
        closes = self.dim > 1 and tree.splits_without_hanging_nodes(self._mesh)
        crossed = self._anisotropic_3d or (self.dim == 3 and self._options.anisotropic)
        return bool(self._remesher.nc_limit or closes or crossed)

    def trial(self, marks: np.ndarray, axes: np.ndarray | None = None) -> int:
        return self._remesher.trial(marks, axes)

    def trial_dofs(
        self, marks: np.ndarray, axes: np.ndarray | None = None, orders: np.ndarray | None = None
    ) -> int:
        if self.varies():
            with self._clock.stage("mfem"):
                copy = self._remesher.refined_copy(marks, axes) if len(marks) else None
                return self._keeper.true_dofs(copy, orders)
        if not self.partitioned and len(marks) == 0:
            return self.dofs()
        with self._clock.stage("mfem"):
            copy, spaces = (
                self._remesher.refined_copy(marks, axes),
                map(bind.space_of, self._fields),
            )
            kind = "Par" * self.partitioned + "FiniteElementSpace"
            make = getattr(bind.library(copy), kind)
            return sum(make(copy, s.FEColl(), s.GetVDim(), 0).GetTrueVSize() for s in spaces)

    def reorder(self, orders: np.ndarray) -> None:
        with self._clock.stage("mfem"):
            self._keeper.reorder(orders)

    def refine(self, marks: np.ndarray, axes: np.ndarray | None = None) -> np.ndarray:
        if not self.partitioned and len(marks) == 0:  # one of several meshes that share a budget
            return np.arange(self.count())
        pending = [history.before_refining() for history in self._histories]
        with self._operation():
            parent = self._remesher.refine(marks, axes)
        self._anisotropic_3d |= self.dim == 3 and axes is not None and bool((axes != 7).any())
        for complete in pending:
            complete(parent)
        self._depths.refined(parent, marks)
        return parent

    def coarsen(self, families: Families, merged: np.ndarray) -> np.ndarray | None:
        concerned, leaving = self.partitioned or bool(merged.any()), families.spread(merged)
        unsafe = concerned and coarsenable.adds_dofs(
            self._mesh,
            [space for space in self._spaces() if not space.IsVariableOrder()],
            leaving,
            int(np.count_nonzero(merged & (families.size == 2))),
            lambda copy: self._remesher.merge(copy, leaving),
        )
        if self.team.max(unsafe):
            return None
        if not concerned:
            return np.arange(self.count())
        pending = [history.before_merging() for history in self._histories]
        fixed = [f for f in self._followers.fields if not f.FESpace().IsVariableOrder()]
        ledger = Ledger(self._mesh, fixed, self._sharing, self._remesher.vertices)
        varying, finish = list[int](), None
        if self._has_orders():
            self._followers.before_operation()
            varying, finish = self._keeper.before_merging(families, merged, self._depths.by_axis)
        with self._operation(varying):
            keep_fluxes(self._signed_fields(), families, merged, self._sharing)
            origin = self._remesher.coarsen(families, merged)
        merge = Merge(families, merged, origin)
        if finish:
            finish(merge)
        ledger.restore(merge)
        for complete in pending:
            complete(merge, origin)
        self._depths.coarsened(origin, leaving[origin])
        return origin

    def rebalance(self) -> None:
        if self._rebalance_obstacle():
            return
        receivers = [send_signed(field, self.team) for field in self._signed_fields()]
        receivers += [history.before_moving() for history in self._histories]
        with self._operation():
            self._remesher.rebalance()
        for receive in receivers:
            receive()

    @contextmanager
    def _operation(self, without_transfer: Collection[int] = ()) -> Iterator[None]:
        if self._following:
            self._followers.before_operation()
        yield
        for weight in self._weights:
            weight.follow()
        if self._following:
            with self._clock.stage("mfem"):
                self._followers.after_operation(without_transfer)

    def _has_orders(self) -> bool:
        """Whether a space that follows the mesh has, or may get, elements of different orders."""
        spaces = self._tracked.spaces.values()
        return self._changing is not None or any(space.IsVariableOrder() for space in spaces)

    @cached_property
    def _keeper(self) -> "OrderKeeper":
        from amr_policy._hosts.common.order_keeper import OrderKeeper

        arguments = self._tracked, self._followers, self._fields, self._options.max_order
        return OrderKeeper(*arguments, self.team.size)

    def _check(self, finite: bool) -> None:
        with self.team.together():
            self._tracked.check_current(everything=False)
            checks.check_nodes(self._mesh)
            if self._has_orders():
                self._keeper.check()
            self._tracked.check_states(finite)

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
            in_tree = not has_tree or labels.check_boundary_in_tree(mesh)
            self._remesher.relabelled = self.partitioned or not in_tree
            refinable.check_refinable(self._program, mesh, self._anisotropic_3d)
            if has_tree:
                self._uneven = refinable.check_splits(self._program, mesh)
            if not (self.partitioned or tree.splits_without_hanging_nodes(mesh)):
                self._remesher.doubled = Doubled(mesh)

    def _rebalance_obstacle(self) -> str | None:
        codes = [shape.code for shape in tree.shapes_of(self._mesh)]
        for field in self._signed_fields() if self._options.rebalance else []:
            if any(transforms_dofs(field.FESpace().FEColl(), code) for code in codes):
                return (
                    f"not rebalancing: MFEM would corrupt a field in {_collection_name(field)} on "
                    "tetrahedra or wedges; use order 1, or make that field anew after a remesh"
                )
        return None


def _collection_name(field: Any) -> str:
    return field.FESpace().FEColl().Name()
