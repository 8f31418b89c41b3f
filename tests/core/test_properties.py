"""Random meshes, spaces and sequences of calls."""

import mfem.ser as mfem
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mfem_cases import bump, field_on, h1, jittered, l2, largest_depth_step, mass

from amr_policy import RefinementController
from amr_policy._programs.sim.fields import interpolate, l2_error
from amr_policy._programs.sim.meshes import box, depths, sample


def mixed():
    mesh = sample("square-mixed.mesh")
    mesh.EnsureNCMesh(True)
    return mesh


MESHES = {
    "quad": lambda: box(3),
    "bent quad": lambda: jittered(4),
    "triangle": lambda: jittered(3, "triangle"),
    "mixed": mixed,
    "bent hex": lambda: jittered(2, "hex"),
    "tet": lambda: box(2, "tet"),
}
points = st.lists(st.floats(0, 1), min_size=3, max_size=3)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    mesh=st.sampled_from(sorted(MESHES)),
    space=st.sampled_from([h1, l2]),
    order=st.integers(1, 2),
    growth=st.floats(1, 12),
    max_depth=st.integers(1, 3),
    nc_limit=st.integers(0, 2),
    mode=st.sampled_from([{}, {}, {"tolerance": 3e-3}, {"fraction": 0.3}]),
    calls=st.lists(st.tuples(points, st.none() | points), min_size=2, max_size=4),
)
def test_invariants_of_adapt(mesh, space, order, growth, max_depth, nc_limit, mode, calls):
    mesh = MESHES[mesh]()
    dim, budget = mesh.Dimension(), int(growth * mesh.GetNE())

    def polynomial(x):
        return (1 + x[:, 0] - 2 * x[:, -1]) ** order

    u, kept = space(mesh, order=order), space(mesh, polynomial, order)
    density = field_on(mesh, mfem.L2_FECollection(order, dim, mfem.BasisType.Positive))
    limits = {"max_elements": budget, "max_depth": max_depth, "nc_limit": nc_limit}
    amr = RefinementController(u, **limits, **mode)
    amr.track(kept, density)
    for number, (centre, velocity) in enumerate(calls):
        flow = () if velocity is None else (velocity[:dim], 0.5)
        interpolate(u, bump(centre[:dim], 0.15))
        density.Randomize(number + 1)
        before = mass(density)

        scores, depth = amr.score(*flow), depths(mesh)
        eligible = [e for e in range(len(scores)) if depth[e] < max_depth]
        assert amr.mark(7, *flow).tolist() == sorted(eligible, key=lambda e: (-scores[e], e))[:7]

        assert amr.adapt(*flow).elements == mesh.GetNE() <= budget
        assert depths(mesh).max() <= max_depth
        assert nc_limit == 0 or largest_depth_step(mesh) <= nc_limit
        assert mass(density) == pytest.approx(before, rel=1e-12)
        assert l2_error(kept, polynomial) < 1e-11
