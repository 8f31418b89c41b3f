import subprocess
import sys

import mfem.ser as mfem
import numpy as np
import pytest
from mfem_cases import bump, field_on, front, h1, jittered, l2, moved

from amr_policy import RefinementController
from amr_policy._plan.marking import top_k
from amr_policy._programs.sim.fields import interpolate, squared_errors
from amr_policy._programs.sim.meshes import box, centres, depths, refine, sample


def test_the_runtime_loads_no_training_libraries():
    code = (
        "import sys; from amr_policy import RefinementController; "
        "print([m for m in ('torch', 'onnx', 'matplotlib', 'mfem') if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.parametrize(
    ("shape", "order"), [("quad", 2), ("quad", 3), ("triangle", 2), ("hex", 2)]
)
def test_a_polynomial_of_the_space_scores_zero_on_distorted_elements(shape, order):
    u = h1(jittered(4, shape), order=order)
    refine(u, [0, 5])
    interpolate(u, lambda x: (x[:, 0] - 2 * x[:, -1] + 0.3) ** order)
    # Two corner triangles have a single neighbour, which cannot vouch for every direction.
    assert np.count_nonzero(RefinementController(u).score()) <= 2 * (shape == "triangle")
    interpolate(u, lambda x: (x[:, 0] - 2 * x[:, -1] + 0.3) ** (order + 1))
    assert RefinementController(u).score().all()


@pytest.mark.parametrize(
    ("shape", "cells"), [("quad", 16), ("triangle", 12), ("hex", 6), ("tet", 5)]
)
@pytest.mark.parametrize("space", [h1, l2])
def test_scores_add_up_to_the_error_that_refining_removes(shape, cells, space):
    def wave(x):
        return np.sin(5 * x[:, 0] + 1) * np.cos(4 * x[:, -1])

    u = space(box(cells, shape), wave)
    predicted, before = RefinementController(u).score().sum(), squared_errors(u, wave).sum()
    refine(u, np.arange(u.FESpace().GetNE()))
    interpolate(u, wave)
    assert 0.5 < predicted / (before - squared_errors(u, wave).sum()) < 2


@pytest.mark.parametrize(("a", "b"), [(50, 101325), (1e-25, 0), (-1e24, 0), (-1, 3)])
def test_marks_do_not_depend_on_the_units_of_the_field(a, b):
    def marks(function):
        return RefinementController(h1(box(12), function)).mark(30).tolist()

    for function in front, bump([0.5, 0.5], 0.2):  # the second is full of exact ties
        assert marks(lambda x, f=function: a * f(x) + b) == marks(function)


@pytest.mark.parametrize("shape", ["quad", "triangle"])
@pytest.mark.parametrize("norm", ["l2", "h1"])
def test_marks_do_not_depend_on_the_frame(shape, norm):
    u, velocity = h1(jittered(10, shape), front), np.array([0.3, -0.8])
    amr = RefinementController(u, norm=norm)
    expected = amr.mark(25).tolist(), amr.mark(25, velocity, 0.5).tolist()
    turn = 1e-6 * np.array([[np.cos(1), np.sin(1)], [-np.sin(1), np.cos(1)]])
    moved(u.FESpace().GetMesh(), lambda x: x @ turn + 3e-5)
    assert (amr.mark(25).tolist(), amr.mark(25, velocity @ turn, 0.5).tolist()) == expected


def test_scores_do_not_depend_on_the_basis():
    mesh = jittered(6)
    nodal = l2(mesh, front)
    expected = RefinementController(nodal).score()
    for basis in mfem.BasisType.GaussLobatto, mfem.BasisType.Positive:
        other = field_on(mesh, mfem.L2_FECollection(2, 2, basis))
        other.ProjectGridFunction(nodal)
        assert RefinementController(other).score() == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("ordering", [0, 1])
def test_components_choose_what_counts(ordering):
    mesh, left, right = box(10), bump([0.25, 0.5]), bump([0.75, 0.5])
    u = h1(mesh, lambda x: np.stack([left(x), right(x)], 1), components=2, ordering=ordering)
    x = centres(mesh)[:, 0]
    assert (x[RefinementController(u, components=0).mark(4)] < 0.5).all()
    assert (x[RefinementController(u, components=[1]).mark(4)] > 0.5).all()
    assert (x[RefinementController(u).mark(8)] > 0.5).sum() == 4


def test_the_h1_norm_prefers_small_elements():
    u = h1(box(8))
    mesh = u.FESpace().GetMesh()
    refine(u, np.flatnonzero(centres(mesh)[:, 0] < 0.5))
    interpolate(u, lambda x: np.sin(6 * x[:, 1]))
    ratio = RefinementController(u, norm="h1").score() / RefinementController(u).score()
    fine = depths(mesh) == 1
    assert np.median(ratio[fine]) / np.median(ratio[~fine]) == pytest.approx(4, rel=0.4)


@pytest.mark.parametrize("name", ["periodic-square.mesh", "periodic-annulus-sector.msh"])
def test_a_seam_is_invisible(name):
    """A smooth periodic field must not look rough at the seam, whether shifted or turned."""
    mesh = sample(name)
    mesh.EnsureNCMesh(True)
    for _ in range(2):
        mesh.UniformRefinement()
    u = l2(mesh)
    refine(u, np.arange(0, mesh.GetNE(), 3))
    smooth = lambda x: np.sin(np.pi * x[:, 0] + 1) + np.cos(np.pi * x[:, 1] + 2)  # noqa: E731
    interpolate(u, smooth if "square" in name else lambda x: np.sin(2 * np.hypot(*x.T)))
    predicted = RefinementController(u).score().sum()
    exact = smooth if "square" in name else lambda x: np.sin(2 * np.hypot(*x.T))
    assert 0.3 < predicted / squared_errors(u, exact).sum() < 3


def test_stretched_elements_are_scored_like_square_ones():
    u = h1(box(10), front)
    amr = RefinementController(u)
    expected = amr.score()
    moved(u.FESpace().GetMesh(), lambda x: x * [1, 1e-4])
    assert amr.score() == pytest.approx(1e-4 * expected, rel=1e-3)


def test_threads_change_nothing():
    u = l2(box(100), front)
    one, two = RefinementController(u), RefinementController(u, threads=2)
    assert np.array_equal(one.score(), two.score())
    assert one.score([1, 0.4], 0.1) == pytest.approx(two.score([1, 0.4], 0.1), rel=1e-4)


def test_degenerate_requests():
    constant = h1(box(3), lambda x: np.full(len(x), 7.0))
    assert RefinementController(constant).mark(4).tolist() == [0, 1, 2, 3]
    assert len(RefinementController(constant).mark(1000)) == 9
    assert len(RefinementController(constant).mark(0)) == 0
    assert len(RefinementController(constant, max_depth=0).mark(5)) == 0
    assert RefinementController(h1(box(1), front)).score()[0] > 0


def test_top_k_breaks_ties_by_index_and_skips_minus_infinity():
    scores = np.array([1.0, 3.0, -np.inf, 3.0, 1.0, 2.0])
    assert top_k(scores, 4).tolist() == [1, 3, 5, 0]
    assert top_k(scores, 9).tolist() == [1, 3, 5, 0, 4]
