"""Windows and neighbour tables against MFEM's own point evaluation and connectivity."""

import mfem.ser as mfem
import numpy as np
import pytest

from amr_policy._estimate.window.observation import neighbour_table, observe_windows
from amr_policy._programs.sim.fields import new_field
from amr_policy._programs.sim.meshes import box, depths, sample
from amr_policy._workshop import take_snapshot

OFFSETS = (np.arange(24) - 11.5) / 16


def refined(mesh, rounds=3, seed=0):
    """Refine at random, and always element 0's corner, so that depths jump by several levels."""
    rng = np.random.default_rng(seed)
    mesh.EnsureNCMesh()
    for _ in range(rounds):
        marks = {0, *rng.choice(mesh.GetNE(), 2).tolist()}
        mesh.GeneralRefinement(mfem.intArray(sorted(marks)), 1, 0)
    return mesh


def tiles(cells, xs=(0.0, 0.3, 1.0, 1.2), ys=(-1.0, -0.5, 0.4, 1.0)):
    """Unequal rectangles at these (column, row) places, each numbered from another corner."""
    mesh = mfem.Mesh(2, len(xs) * len(ys), len(cells))
    for y in ys:
        for x in xs:
            mesh.AddVertex([x, y])
    for turn, (column, row) in enumerate(cells):
        first = row * len(xs) + column
        corners = [first, first + 1, first + 1 + len(xs), first + len(xs)]
        mesh.AddQuad(np.roll(corners, turn).tolist())
    mesh.FinalizeTopology()
    mesh.RemoveUnusedVertices()
    mesh.Finalize()
    return mesh


def random_field(mesh, collection):
    space = mfem.FiniteElementSpace(mesh, collection)
    field = mfem.GridFunction(space)
    field.GetDataArray()[:] = np.random.default_rng(1).normal(size=field.Size())
    field.keep_alive = space, collection, mesh
    return field


def bounds(mesh):
    """(elements, lower and upper, axis), from MFEM's element transformations."""
    point, corners = mfem.IntegrationPoint(), np.empty((mesh.GetNE(), 2, 2))
    for e in range(mesh.GetNE()):
        for end in range(2):
            point.Set2(float(end), float(end))
            corners[e, end] = mesh.GetElementTransformation(e).Transform(point)
    return np.sort(corners, axis=1)


def check_against_mfem(field, periodic=(False, False), holes=False):
    mesh = field.FESpace().GetMesh()
    depth, boxes = depths(mesh), bounds(mesh)
    windows = observe_windows(take_snapshot(field), depth)
    assert (windows.shape, windows.dtype) == ((mesh.GetNE(), 24, 24, 2), np.float32)
    low, high = boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)
    rng, reference, compared = np.random.default_rng(2), mfem.IntegrationPoint(), 0
    for e, (lower, upper) in enumerate(boxes):
        for row, column in [(0, 0), (0, 23), (23, 0), (23, 23), *rng.integers(0, 24, (36, 2))]:
            x = (lower + upper) / 2 + (upper - lower) * OFFSETS[[column, row]]
            x = np.where(periodic, low + (x - low) % (high - low), x.clip(low, high))
            candidates = []  # several for a point on an edge
            for other in np.flatnonzero(
                ((boxes[:, 0] < x + 1e-9) & (x - 1e-9 < boxes[:, 1])).all(1)
            ):
                transformation = mesh.GetElementTransformation(int(other))
                mfem.InverseElementTransformation(transformation).Transform(
                    mfem.Vector(x.tolist()), reference
                )
                candidates.append((field.GetValue(int(other), reference), depth[other]))
            if candidates or not holes:
                compared += 1
                error = np.abs(np.array(candidates) - windows[e, row, column]).max(axis=1).min()
                assert error < 1e-5 * max(1, abs(windows[e, row, column, 0])), (e, row, column)
    assert compared > 30 * mesh.GetNE()
    return windows


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize(
    "collection",
    [
        lambda: mfem.L2_FECollection(0, 2),
        lambda: mfem.H1_FECollection(1, 2),
        lambda: mfem.H1_FECollection(2, 2, mfem.BasisType.Positive),
        lambda: mfem.L2_FECollection(2, 2, mfem.BasisType.GaussLobatto),
        lambda: mfem.L2_FECollection(2, 2, 0, mfem.FiniteElement.INTEGRAL),
        lambda: mfem.H1_FECollection(6, 2),
    ],
    ids=["L2-0", "H1-1", "Bernstein-2", "Lobatto-2", "integral-2", "H1-6"],
)
def test_every_space_across_hanging_nodes_seams_and_boundaries(collection, periodic):
    field = random_field(refined(box(3, periodic=periodic)), collection())
    check_against_mfem(field, (periodic, periodic))


def test_neighbours_finer_than_the_samples():
    mesh = refined(box(3, periodic=True), rounds=7)
    check_against_mfem(random_field(mesh, mfem.L2_FECollection(2, 2)), (True, True))


def test_a_channel_that_is_periodic_in_one_direction():
    mesh = mfem.Mesh.MakeCartesian2D(4, 2, mfem.Element.QUADRILATERAL, True, 3.0, 0.5)
    mesh = mfem.Mesh.MakePeriodic(mesh, mesh.CreatePeriodicVertexMapping([mfem.Vector([3.0, 0])]))
    mesh.RemoveInternalBoundaries()
    check_against_mfem(random_field(refined(mesh), mfem.L2_FECollection(2, 2)), (True, False))


def test_unequal_elements_in_every_orientation_split_anisotropically():
    mesh = refined(tiles([(column, row) for row in range(3) for column in range(3)]), rounds=1)
    for element, direction in (3, 1), (8, 2), (9, 1), (4, 2), (14, 1):
        marks = mfem.RefinementArray()
        marks.Append(mfem.Refinement(element, direction))
        mesh.GeneralRefinement(marks)
    check_against_mfem(random_field(mesh, mfem.L2_FECollection(2, 2)))


def test_an_l_shaped_domain():
    mesh = refined(tiles([(0, 0), (0, 1), (1, 1)]))
    field = random_field(mesh, mfem.L2_FECollection(2, 2))
    field.GetDataArray()[:] = 5 + 0.1 * field.GetDataArray()
    windows = check_against_mfem(field, holes=True)
    assert np.abs(windows[..., 0] - 5).max() < 2  # in the notch too, nothing is extrapolated


def test_one_element():
    check_against_mfem(random_field(box(1), mfem.H1_FECollection(2, 2)))


def test_chosen_elements_equal_those_rows_of_the_whole():
    field = random_field(mesh := refined(box(3)), mfem.L2_FECollection(2, 2))
    snapshot, depth = take_snapshot(field), depths(mesh)
    chosen = observe_windows(snapshot, depth, [7, 0, 7])
    np.testing.assert_array_equal(chosen, observe_windows(snapshot, depth)[[7, 0, 7]])
    with pytest.raises(ValueError, match="indices from 0"):
        observe_windows(snapshot, depth, [mesh.GetNE()])


@pytest.mark.parametrize("periodic", [False, True])
def test_the_neighbour_table_is_mfems(periodic):
    mesh = refined(box(3, periodic=periodic))
    depth = depths(mesh)
    table, difference = neighbour_table(take_snapshot(new_field(mesh, 1)), depth)
    for e, row in enumerate(table):
        assert sorted(row[row >= 0]) == sorted(mesh.ElementToElementTable().GetRowList(e))
    np.testing.assert_array_equal(difference, (depth[table] - depth[:, None]) * (table >= 0))
    assert np.abs(difference).max() >= 2


@pytest.mark.parametrize(
    ("name", "components", "reason"),
    [
        ("inline-tri.mesh", 1, "triangles"),
        ("square-mixed.mesh", 1, "triangles"),
        ("inline-hex.mesh", 1, "3D"),
        ("inline-segment.mesh", 1, "1D"),
        ("star-surf.mesh", 1, "surface"),
        ("star.mesh", 1, "rotated, skewed or curved"),
        ("star-q3.mesh", 1, "rotated, skewed or curved"),
        ("inline-quad.mesh", 2, "2 components"),
    ],
)
def test_what_cannot_be_observed_points_to_the_default(name, components, reason):
    mesh = sample(name)
    snapshot = take_snapshot(new_field(mesh, 1, "L2", components))
    with pytest.raises(ValueError, match=f"{reason}.*'default'"):
        observe_windows(snapshot, np.zeros(mesh.GetNE(), int))
