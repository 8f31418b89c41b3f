"""A cylindrical shock tube, with MFEM's hyperbolic integrators and the state in a BlockVector.

python examples/euler.py [--paraview FOLDER]
"""

import argparse

import mfem.ser as mfem
import numpy as np

from amr_policy import RefinementController

GAMMA, RADIUS = 1.4, 0.12
INSIDE, OUTSIDE = (1.0, 1.0), (0.125, 0.1)  # Sod's densities and pressures
END, FRAMES = 0.15, 15
COURANT, FASTEST = 0.45, 2.5  # no wave here is faster than this


@mfem.jit.vector(vdim=4)
def burst(x: np.ndarray) -> np.ndarray:
    """(ρ, ρu, ρv, E) of a disc of dense gas at rest, as its wall is taken away."""
    density, pressure = INSIDE if np.hypot(x[0] - 0.5, x[1] - 0.5) < RADIUS else OUTSIDE
    return np.array([density, 0.0, 0.0, pressure / (GAMMA - 1)])


class Euler(mfem.PyTimeDependentOperator):
    """U' = M⁻¹ (fluxes of U) on the current mesh."""

    def __init__(self, space: mfem.FiniteElementSpace) -> None:
        super().__init__(space.GetVSize())
        self.flux = mfem.EulerFlux(2, GAMMA)
        self.rusanov = mfem.RusanovFlux(self.flux)
        self.form = mfem.NonlinearForm(space)
        self.form.AddInteriorFaceIntegrator(mfem.HyperbolicFormIntegrator(self.rusanov, 0))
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
    # 1. Finite volumes, which need no limiter, on the periodic square: 1, 2 and 4 components.
    square = mfem.Mesh.MakeCartesian2D(16, 16, mfem.Element.QUADRILATERAL)
    shifts = [mfem.Vector([1.0, 0.0]), mfem.Vector([0.0, 1.0])]
    mesh = mfem.Mesh.MakePeriodic(square, square.CreatePeriodicVertexMapping(shifts))
    collection = mfem.L2_FECollection(0, 2)
    scalars, vectors, states = (mfem.FiniteElementSpace(mesh, collection, n) for n in (1, 2, 4))

    # 2. The state is one BlockVector, and density, momentum and energy are views of its blocks.
    n = scalars.GetVSize()
    offsets = mfem.intArray([0, n, 3 * n, 4 * n])
    state = mfem.BlockVector(offsets)
    density = mfem.GridFunction(scalars, state, offsets[0])
    momentum = mfem.GridFunction(vectors, state, offsets[1])
    energy = mfem.GridFunction(scalars, state, offsets[2])

    def mass() -> float:
        integral = mfem.LinearForm(scalars)
        integral.AddDomainIntegrator(mfem.DomainLFIntegrator(mfem.ConstantCoefficient(1.0)))
        integral.Assemble()
        return integral * density

    # 3. Refine for all three fields, since the shock is weak in the density alone. A remesh
    #    resizes the tracked BlockVector and updates its views.
    state.Assign(0.0)
    amr = RefinementController([density, momentum, energy], max_elements=3000, max_depth=3)
    amr.track(state, density, momentum, energy)
    amr.track(states)
    amr.fit(lambda: mfem.GridFunction(states, state, 0).ProjectCoefficient(burst))
    initial_mass = mass()

    output = mfem.ParaViewDataCollection("euler", mesh)
    for name, field in (("density", density), ("momentum", momentum), ("energy", energy)):
        output.RegisterField(name, field)

    # 4. The time loop steps the whole BlockVector. The shock, the contact and the rarefaction
    #    move at different speeds, which the controller infers.
    t, ode = 0.0, mfem.ForwardEulerSolver()
    while t < END:
        result = amr.step(t)
        if result or t == 0:
            operator = Euler(states)
            ode.Init(operator)
        t, _ = ode.Step(state, t, min(COURANT * result.smallest / FASTEST, END - t))
        if paraview and (frame := int(FRAMES * t / END)) > output.GetCycle():
            output.SetPrefixPath(paraview)
            output.SetCycle(frame)
            output.SetTime(t)
            output.Save()

    # 5. Find the shock's radius from the area of the compressed gas, and check the total mass.
    behind = np.flatnonzero(density.GetDataArray() > 1.3 * OUTSIDE[0])
    radius = np.sqrt(sum(mesh.GetElementVolume(int(e)) for e in behind) / np.pi)
    drift = abs(mass() - initial_mass)
    print(f"{mesh.GetNE()} elements, shock at radius {radius:.3f}, change of mass {drift:.0e}")
    return mesh.GetNE(), radius, drift


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paraview", metavar="FOLDER", help="save the solution for ParaView")
    main(**vars(parser.parse_args()))
