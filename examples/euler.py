"""A vortex in a compressible gas, with MFEM's hyperbolic integrators and its state in blocks.

python examples/euler.py [--paraview FOLDER]
"""

import argparse

import mfem.ser as mfem
import numpy as np

from amr_policy import RefinementController

GAMMA, CORE, STREAM = 1.4, 0.06, (1.0, 0.5)
DT, STEPS, STEPS_PER_MESH = 0.00125, 200, 50


@mfem.jit.vector(vdim=4, td=True)
def vortex(x: np.ndarray, t: float) -> np.ndarray:
    """(ρ, ρu, ρv, E) of an isentropic vortex, which the stream carries along unchanged."""
    dx = ((x[0] - STREAM[0] * t) % 1.0 - 0.5) / CORE
    dy = ((x[1] - STREAM[1] * t) % 1.0 - 0.5) / CORE
    swirl = 0.5 * np.exp((1 - dx**2 - dy**2) / 2)
    temperature = 1 - (GAMMA - 1) / (2 * GAMMA) * swirl**2
    rho, u, v = temperature ** (1 / (GAMMA - 1)), STREAM[0] - swirl * dy, STREAM[1] + swirl * dx
    return rho * np.array([1.0, u, v, temperature / (GAMMA - 1) + (u**2 + v**2) / 2])


class Euler(mfem.PyTimeDependentOperator):
    """U' = M⁻¹ (fluxes of U) on the mesh as it is now."""

    def __init__(self, space: mfem.FiniteElementSpace) -> None:
        super().__init__(space.GetVSize())
        self.flux = mfem.EulerFlux(2, GAMMA)
        self.rusanov = mfem.RusanovFlux(self.flux)
        self.form = mfem.NonlinearForm(space)
        self.form.AddDomainIntegrator(mfem.HyperbolicFormIntegrator(self.rusanov, 1))
        self.form.AddInteriorFaceIntegrator(mfem.HyperbolicFormIntegrator(self.rusanov, 1))
        mass = mfem.VectorMassIntegrator()
        mass.SetVDim(4)
        self.m_inverse = mfem.BilinearForm(space)
        self.m_inverse.AddDomainIntegrator(mfem.InverseIntegrator(mass))
        self.m_inverse.Assemble()
        self.m_inverse.Finalize()
        self.fluxes = mfem.Vector(space.GetVSize())

    def Mult(self, state: mfem.Vector, slope: mfem.Vector) -> None:
        self.form.Mult(state, self.fluxes)
        self.m_inverse.Mult(self.fluxes, slope)


def main(paraview: str | None = None) -> tuple[int, float, float]:
    # 1. Discontinuous quadratics on the periodic unit square, with 1, 2 and 4 components.
    square = mfem.Mesh.MakeCartesian2D(8, 8, mfem.Element.QUADRILATERAL)
    shifts = [mfem.Vector([1.0, 0.0]), mfem.Vector([0.0, 1.0])]
    mesh = mfem.Mesh.MakePeriodic(square, square.CreatePeriodicVertexMapping(shifts))
    collection = mfem.L2_FECollection(2, 2)
    scalars, vectors, states = (mfem.FiniteElementSpace(mesh, collection, n) for n in (1, 2, 4))

    # 2. The state is one BlockVector, and density, momentum and energy are views of its blocks.
    n = scalars.GetVSize()
    offsets = mfem.intArray([0, n, 3 * n, 4 * n])
    state = mfem.BlockVector(offsets)
    density = mfem.GridFunction(scalars, state, offsets[0])
    momentum = mfem.GridFunction(vectors, state, offsets[1])
    energy = mfem.GridFunction(scalars, state, offsets[2])

    def exact_state(t: float) -> mfem.GridFunction:
        vortex.SetTime(t)
        field = mfem.GridFunction(states)
        field.ProjectCoefficient(vortex)
        return field

    def mass() -> float:
        integral = mfem.LinearForm(scalars)
        integral.AddDomainIntegrator(mfem.DomainLFIntegrator(mfem.ConstantCoefficient(1.0)))
        integral.Assemble()
        return integral * density

    # 3. The controller watches the density. It resizes the BlockVector and keeps the views in it.
    state.Assign(exact_state(0.0))
    amr = RefinementController(density, max_elements=220, max_depth=2)
    amr.track(state, density, momentum, energy)
    amr.track(states)
    horizon = STEPS_PER_MESH * DT
    for _ in range(3):
        amr.adapt(velocity=STREAM, horizon=horizon)
        state.Assign(exact_state(0.0))
    initial_mass = mass()

    output = mfem.ParaViewDataCollection("euler", mesh)
    output.SetLevelsOfDetail(2)
    for name, field in (("density", density), ("momentum", momentum), ("energy", energy)):
        output.RegisterField(name, field)

    # 4. The time loop steps the whole BlockVector.
    t, dt, ode = 0.0, DT, mfem.RK4Solver()
    for step in range(STEPS):
        if step == 0 or (step % STEPS_PER_MESH == 0 and amr.adapt(STREAM, horizon)):
            operator = Euler(states)
            ode.Init(operator)
        t, dt = ode.Step(state, t, dt)
        if paraview and (step + 1) % 10 == 0:
            output.SetPrefixPath(paraview)
            output.SetCycle(step + 1)
            output.SetTime(t)
            output.Save()

    # 5. Compare with the exact solution. Neither the scheme nor the remeshing loses mass.
    vortex.SetTime(t)
    error = mfem.GridFunction(states, state, 0).ComputeL2Error(vortex)
    drift = abs(mass() - initial_mass)
    print(f"{mesh.GetNE()} elements, L2 error {error:.2e}, change of mass {drift:.0e}")
    return mesh.GetNE(), error, drift


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paraview", metavar="FOLDER", help="save the solution for ParaView")
    main(**vars(parser.parse_args()))
