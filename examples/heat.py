"""A heat source circles a hole in unstructured triangles, and the mesh keeps to a tolerance.

python examples/heat.py [--paraview FOLDER]
"""

import argparse
from pathlib import Path

import mfem.ser as mfem
import numpy as np

from amr_policy import RefinementController

MESH = Path(mfem.__file__).parent / "external/ser/data/square-disc.mesh"
KAPPA, ORBIT, WIDTH = 0.01, 0.35, 0.04
TOLERANCE = 2e-4
DT, STEPS, STEPS_PER_MESH = 0.01, 150, 15


@mfem.jit.scalar(td=True)
def exact(x: np.ndarray, t: float) -> float:
    """u = exp(-|x - c|²/w²), where c(t) circles the centre at one radian per unit of time."""
    dx, dy = x[0] - 0.5 - ORBIT * np.cos(t), x[1] - 0.5 - ORBIT * np.sin(t)
    return np.exp(-(dx**2 + dy**2) / WIDTH**2)


@mfem.jit.scalar(td=True)
def source(x: np.ndarray, t: float) -> float:
    """f = u_t - κΔu"""
    dx, dy = x[0] - 0.5 - ORBIT * np.cos(t), x[1] - 0.5 - ORBIT * np.sin(t)
    r2 = (dx**2 + dy**2) / WIDTH**2
    drift = 2 * ORBIT * (dy * np.cos(t) - dx * np.sin(t))
    return (drift + 4 * KAPPA * (1 - r2)) * np.exp(-r2) / WIDTH**2


@mfem.jit.vector(vdim=2)
def rotation(x: np.ndarray) -> np.ndarray:
    """Nothing flows here. The controller's velocity is that of the features."""
    return np.array([0.5 - x[1], x[0] - 0.5])


def main(paraview: str | None = None) -> tuple[int, float]:
    # 1. Triangles can be coarsened only on a nonconforming mesh, so ask for one.
    mesh = mfem.Mesh(str(MESH))
    mesh.EnsureNCMesh(True)
    collection = mfem.H1_FECollection(2, 2)
    space = mfem.FiniteElementSpace(mesh, collection)
    u = mfem.GridFunction(space)

    # 2. The midpoint rule with insulated walls: (M + dt/2 κK) u½ = M u + dt/2 f, u ← 2u½ - u.
    conduction = mfem.ConstantCoefficient(KAPPA * DT / 2)
    mass, system, load = mfem.BilinearForm(space), mfem.BilinearForm(space), mfem.LinearForm(space)
    mass.AddDomainIntegrator(mfem.MassIntegrator())
    system.AddDomainIntegrator(mfem.MassIntegrator())
    system.AddDomainIntegrator(mfem.DiffusionIntegrator(conduction))
    load.AddDomainIntegrator(mfem.DomainLFIntegrator(source, 2, 2))

    # 3. A tolerance: the smallest mesh whose predicted L2 error is under it. The forms follow.
    amr = RefinementController(u, tolerance=TOLERANCE, max_depth=4)
    amr.track(mass, system, load)
    horizon = STEPS_PER_MESH * DT
    exact.SetTime(0.0)
    u.ProjectCoefficient(exact)
    for _ in range(3):
        amr.adapt(velocity=rotation, horizon=horizon)
        u.ProjectCoefficient(exact)

    output = mfem.ParaViewDataCollection("heat", mesh)
    output.SetLevelsOfDetail(2)
    output.RegisterField("temperature", u)

    # 4. The time loop. Tracked forms are resized by adapt(), and assembled here.
    for step in range(STEPS):
        if step == 0 or (step % STEPS_PER_MESH == 0 and amr.adapt(rotation, horizon)):
            mass.Assemble()
            system.Assemble()
        source.SetTime((step + 0.5) * DT)
        load.Assemble()
        load *= DT / 2
        mass.AddMult(u, load)
        half = mfem.Vector(u)
        A, X, B = mfem.SparseMatrix(), mfem.Vector(), mfem.Vector()
        system.FormLinearSystem(mfem.intArray(), half, load, A, X, B)
        mfem.PCG(A, mfem.GSSmoother(A), B, X, -1, 500, 1e-16, 0.0)
        system.RecoverFEMSolution(X, load, half)
        u.Assign(2 * half.GetDataArray() - u.GetDataArray())
        if paraview and (step + 1) % 5 == 0:
            output.SetPrefixPath(paraview)
            output.SetCycle(step + 1)
            output.SetTime((step + 1) * DT)
            output.Save()

    # 5. Compare with the exact solution.
    exact.SetTime(STEPS * DT)
    error = u.ComputeL2Error(exact)
    print(f"{mesh.GetNE()} elements, L2 error {error:.2e} for a tolerance of {TOLERANCE:.0e}")
    return mesh.GetNE(), error


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paraview", metavar="FOLDER", help="save the solution for ParaView")
    main(**vars(parser.parse_args()))
