"""Random steady problems, and the loop `solve; if not amr.adapt(): break` on them.

python steady_problems.py FIRST COUNT runs many.
"""

import sys
import warnings

import mfem.ser as mfem
import numpy as np
from scipy.sparse.linalg import spsolve

from amr_policy import RefinementController
from amr_policy._programs.sim.fields import interpolate, new_field, to_scipy
from amr_policy._programs.sim.meshes import box, sample

MESHES = (
    lambda: box(4),
    lambda: box(8),
    lambda: box(5, "triangle"),
    lambda: mfem.Mesh.MakeCartesian2D(4, 4, mfem.Element.TRIANGLE),
    lambda: sample("star-hilbert.mesh"),
    lambda: sample("l-shape.mesh"),
    lambda: sample("square-mixed.mesh"),
    lambda: box(3, "hex"),
    lambda: box(2, "tet"),
)


def feature(rng, dim):
    centre, width = rng.uniform(0.1, 0.7, dim), 10 ** rng.uniform(-1.6, -0.8) * (dim - 1) ** 1.5
    radius, kind = rng.uniform(0, 0.3) * rng.integers(2), rng.integers(3)

    def function(x):
        s = (np.linalg.norm(x - centre, axis=1) - radius) / width
        cusp = np.linalg.norm(x - centre, axis=1) ** 0.6
        return (np.exp(-s * s), np.tanh(s), cusp)[kind]

    return function


def solve_poisson(u, load):
    """The load is integrated by MFEM's usual rule, so a coarse mesh can be far off."""
    space = u.FESpace()
    mesh = space.GetMesh()
    points = mfem.QuadratureSpace(mesh, 2 * space.GetMaxElementOrder())
    x, values = (mfem.QuadratureFunction(points, n) for n in (mesh.SpaceDimension(), 1))
    mfem.PositionVectorCoefficient(mesh.SpaceDimension()).Project(x)
    values.GetDataArray()[:] = load(x.GetDataArray().reshape(values.Size(), -1))
    a, b, fixed = mfem.BilinearForm(space), mfem.LinearForm(space), mfem.intArray()
    source = mfem.QuadratureFunctionCoefficient(values)
    a.AddDomainIntegrator(mfem.DiffusionIntegrator())
    b.AddDomainIntegrator(mfem.DomainLFIntegrator(source))
    a.Assemble()
    b.Assemble()
    space.GetBoundaryTrueDofs(fixed)
    u.Assign(0.0)
    matrix, solution, right = mfem.SparseMatrix(), mfem.Vector(), mfem.Vector()
    a.FormLinearSystem(fixed, u, b, matrix, solution, right)
    solution.GetDataArray()[:] = spsolve(to_scipy(matrix).tocsc(), right.GetDataArray())
    a.RecoverFEMSolution(solution, b, u)


def loop(seed):
    """The elements at each solve, the last result, and what the problem was."""
    rng = np.random.default_rng([0x57EAD, seed])
    which = rng.integers(len(MESHES))
    mesh = MESHES[which]()
    dim = mesh.Dimension()
    order, function = int(rng.integers(1, 6 - dim)), feature(rng, dim)
    galerkin = rng.random() < 0.6
    u = new_field(mesh, order, "H1" if galerkin or rng.random() < 0.5 else "L2")

    def solve(field):
        (solve_poisson if galerkin else interpolate)(field, function)

    options = {"norm": str(rng.choice(["l2", "h1"])), "nc_limit": int(rng.choice([0, 1, 3]))}
    if rng.random() < 0.3:
        options["max_elements"] = int(mesh.GetNE() + 10 ** rng.uniform(2, 3.4))
    else:  # about the error of a uniform mesh of a thousand elements or two
        fine = mfem.Mesh(mesh)
        while fine.GetNE() < 500:
            fine.UniformRefinement()
        v = new_field(fine, order, "H1")
        solve(v)
        error = RefinementController(v, norm=options["norm"]).score().sum() ** 0.5
        options["tolerance"] = error * 10 ** rng.uniform(-0.7 + 0.5 * (dim - 2), 0.5)
    if rng.random() < 0.25:
        options["max_depth"] = int(rng.integers(2, 6))
    amr, counts = RefinementController(u, **options), []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "refining only")
        for _ in range(25):
            solve(u)
            counts.append(mesh.GetNE())
            if not (result := amr.adapt()):
                break
    return counts, result, f"mesh {which}, order {order}, Galerkin {galerkin}, {options}"


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    runs = []
    for seed in range(first, first + count):
        counts, result, what = loop(seed)
        runs.append((len(counts), max(counts) / counts[-1]))
        if runs[-1][0] > 9 or runs[-1][1] > 3:
            print(seed, what, counts, result.reason, flush=True)
    solves, peaks = np.array(runs).T
    print(f"solves: mean {solves.mean():.1f}, most {solves.max():.0f}; peak {peaks.max():.2f}")
