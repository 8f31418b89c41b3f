"""Every serial example runs, gets a number right and writes what ParaView needs."""

import runpy
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

from amr_policy.training.studies.poisson import exact_integral

EXAMPLES = Path(__file__).parents[2] / "examples"


def example(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def saved_frames(folder, field):
    """How many frames the collection lists, after checking that each holds the field."""
    (collection,) = folder.glob("*/*.pvd")
    frames = [
        collection.parent / e.get("file") for e in ElementTree.parse(collection).iter("DataSet")
    ]
    assert all(f'Name="{field}"' in frame.read_text() for frame in frames)
    return len(frames)


def test_poisson_does_as_well_as_the_threshold_refiner(tmp_path):
    poisson = example("poisson")
    assert poisson["EXACT_INTEGRAL"] == pytest.approx(exact_integral(), abs=1e-12)
    unknowns, error = poisson["main"](paraview=str(tmp_path))
    their_unknowns, their_error = poisson["main"](threshold=True)
    assert unknowns >= 8000
    assert their_error < 1e-4
    # At order 2 the error falls as 1/unknowns, so this compares them at equal unknowns.
    assert error * unknowns < their_error * their_unknowns
    assert saved_frames(tmp_path, "u") == 1


def test_output_is_far_more_accurate_with_the_adjoint(tmp_path):
    main = example("output")["main"]
    unknowns, error, estimate = main(paraview=str(tmp_path))
    assert 2800 < unknowns <= 3000
    assert error < estimate < 5e-6
    assert main(adjoint=False)[1] > 30 * error
    assert saved_frames(tmp_path, "adjoint") == 1


def test_hp(tmp_path):
    unknowns, error = example("hp")["main"](str(tmp_path))
    assert unknowns <= 2000
    assert error < 1e-4
    assert saved_frames(tmp_path, "order") == 1


def test_advection(tmp_path):
    elements, error = example("advection")["main"](str(tmp_path))
    assert elements <= 700
    assert error < 5e-3  # a mesh that does not look ahead gives about 2e-2
    assert saved_frames(tmp_path, "u") == 20


def test_heat(tmp_path):
    heat = example("heat")
    elements, error = heat["main"](str(tmp_path))
    assert error < 2 * heat["TOLERANCE"]
    assert elements < 1500
    assert saved_frames(tmp_path, "temperature") == 30


def radial_shock(euler, cells=1500):
    """Where the example's shock is, from finite volumes on rings: (r U)_t + (r F)_r = (0, p, 0)."""
    gamma, faces = euler["GAMMA"], np.linspace(0, 0.5, cells + 1)
    r, h = (faces[1:] + faces[:-1]) / 2, faces[1]
    density, pressure = np.where(r[:, None] < euler["RADIUS"], euler["INSIDE"], euler["OUTSIDE"]).T
    state, steps = np.array([density, 0 * r, pressure / (gamma - 1)]), 2 * cells
    for _ in range(steps):
        density, momentum, energy = state
        v = momentum / density
        pressure = (gamma - 1) * (energy - momentum * v / 2)
        flux = np.array([momentum, momentum * v + pressure, (energy + pressure) * v])
        fastest = (np.abs(v) + np.sqrt(gamma * pressure / density)).max()
        between = (flux[:, 1:] + flux[:, :-1] - fastest * np.diff(state)) / 2
        slope = -np.diff(faces * np.pad(between, ((0, 0), (1, 1)), "edge")) / h
        slope[1] += pressure
        state = state + euler["END"] / steps * slope / r
    return r[state[0] > 1.3 * euler["OUTSIDE"][0]].max()


def test_euler_puts_the_shock_where_a_radial_solver_does(tmp_path):
    euler = example("euler")
    elements, radius, drift = euler["main"](str(tmp_path))
    assert elements <= 3000
    assert radius == pytest.approx(radial_shock(euler), abs=1.5 / 128)  # finest elements
    assert drift < 1e-12
    assert saved_frames(tmp_path, "momentum") == 15


def test_puff_3d(tmp_path):
    elements, error = example("puff_3d")["main"](str(tmp_path))
    assert elements <= 700
    assert error < 1e-3
    assert saved_frames(tmp_path, "smoke") == 8
