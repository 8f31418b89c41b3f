"""A puff of smoke drifts and spreads through a cube of hexahedra: u_t + v·∇u = κΔu.

python examples/puff_3d.py [--paraview FOLDER]
"""

import argparse

import mfem.ser as mfem
import numpy as np

from amr_policy import RefinementController

WIND, KAPPA, WIDTH = (0.4, 0.3, 0.2), 5e-4, 0.08
DT, STEPS, STEPS_PER_MESH = 0.02, 40, 10


@mfem.jit.scalar(td=True)
def puff(x: np.ndarray, t: float) -> float:
    """The heat kernel, carried by the wind."""
    spread = WIDTH**2 + 4 * KAPPA * t
    r2 = 0.0
    for axis in range(3):
        r2 += (x[axis] - 0.5 - WIND[axis] * (t - 0.4)) ** 2
    return (WIDTH**2 / spread) ** 1.5 * np.exp(-r2 / spread)


def main(paraview: str | None = None) -> tuple[int, float]:
    # 1. Continuous quadratics on 5 × 5 × 5 hexahedra.
    mesh = mfem.Mesh.MakeCartesian3D(5, 5, 5, mfem.Element.HEXAHEDRON)
    collection = mfem.H1_FECollection(2, 3)
    space = mfem.FiniteElementSpace(mesh, collection)
    u = mfem.GridFunction(space)

    # 2. Crank-Nicolson: (M + dt/2 L) u_new = (M - dt/2 L) u, where L = v·∇ - κΔ.
    wind = mfem.VectorConstantCoefficient(mfem.Vector(list(WIND)))
    implicit, explicit = mfem.BilinearForm(space), mfem.BilinearForm(space)
    for form, weight in ((implicit, DT / 2), (explicit, -DT / 2)):
        form.AddDomainIntegrator(mfem.MassIntegrator())
        form.AddDomainIntegrator(mfem.ConvectionIntegrator(wind, weight))
        form.AddDomainIntegrator(mfem.DiffusionIntegrator(mfem.ConstantCoefficient(KAPPA * weight)))

    # 3. A budget of 700 elements, where the finest cells everywhere would be 8,000. Neighbours
    #    differ by at most one level.
    amr = RefinementController(u, max_elements=700, max_depth=2, nc_limit=1)
    amr.track(implicit, explicit)
    horizon = STEPS_PER_MESH * DT
    puff.SetTime(0.0)
    u.ProjectCoefficient(puff)
    for _ in range(3):
        amr.adapt(velocity=wind, horizon=horizon)
        u.ProjectCoefficient(puff)

    output = mfem.ParaViewDataCollection("puff", mesh)
    output.SetLevelsOfDetail(2)
    output.RegisterField("smoke", u)

    # 4. The time loop. The walls keep their initial value, which is nearly zero.
    for step in range(STEPS):
        if step == 0 or (step % STEPS_PER_MESH == 0 and amr.adapt(wind, horizon)):
            for form in (implicit, explicit):
                form.Assemble()
                form.Finalize()
            walls = mfem.intArray()
            space.GetBoundaryTrueDofs(walls)
        b = mfem.Vector(u.Size())
        explicit.Mult(u, b)
        A, X, B = mfem.SparseMatrix(), mfem.Vector(), mfem.Vector()
        implicit.FormLinearSystem(walls, u, b, A, X, B, 1)
        mfem.GMRES(A, mfem.GSSmoother(A), B, X, -1, 200, 30, 1e-14, 0.0)
        implicit.RecoverFEMSolution(X, b, u)
        if paraview and (step + 1) % 5 == 0:
            output.SetPrefixPath(paraview)
            output.SetCycle(step + 1)
            output.SetTime((step + 1) * DT)
            output.Save()

    # 5. Compare with the exact solution.
    puff.SetTime(STEPS * DT)
    error = u.ComputeL2Error(puff)
    print(f"{mesh.GetNE()} elements, L2 error {error:.2e}")
    return mesh.GetNE(), error


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paraview", metavar="FOLDER", help="save the solution for ParaView")
    main(**vars(parser.parse_args()))
