"""A mesh that is deeper than `max_depth`, as after a restart with a lower one, is merged back."""

import numpy as np
import pytest
from mfem_cases import front, l2

from amr_policy import RefinementController
from amr_policy._programs.sim.fields import interpolate
from amr_policy._programs.sim.meshes import box, centres, depths


def deep_field(**options):
    u = l2(box(4))
    RefinementController(u, max_elements=800, max_depth=4, **options).fit(
        lambda: interpolate(u, front)
    )
    return u, u.FESpace().GetMesh()


@pytest.mark.parametrize("call", [lambda amr: amr.adapt(), lambda amr: amr.step(0.0)])
@pytest.mark.parametrize("goal", [{"max_elements": 800}, {"tolerance": 1e-6}])
@pytest.mark.parametrize("anisotropic", [False, True])
def test_the_first_remesh_merges_what_is_too_deep(call, goal, anisotropic):
    u, _ = deep_field(anisotropic=anisotropic)
    result = call(RefinementController(u, max_depth=2, anisotropic=anisotropic, **goal))
    assert result.coarsened > 0
    assert result.smallest == pytest.approx(1 / 16)


def test_a_limit_by_region_merges_only_there_and_settles():
    u, mesh = deep_field()
    amr = RefinementController(
        u, max_elements=800, max_depth=lambda x: np.where(x[:, 1] < 0.45, 1, 4)
    )
    assert amr.adapt()
    assert depths(mesh)[centres(mesh)[:, 1] < 0.37].max() == 1
    assert depths(mesh).max() == 4
    assert not all(amr.adapt() for _ in range(8))
