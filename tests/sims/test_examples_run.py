"""Every serial example runs, gets a number right and writes what ParaView needs."""

import runpy
from pathlib import Path
from xml.etree import ElementTree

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
    assert error * unknowns < 1.1 * their_error * their_unknowns
    assert saved_frames(tmp_path, "u") == 1


def test_advection(tmp_path):
    elements, error = example("advection")["main"](str(tmp_path))
    assert elements <= 700
    assert error < 5e-3  # ignoring the velocity gives about 2e-2
    assert saved_frames(tmp_path, "u") == 20


def test_heat(tmp_path):
    heat = example("heat")
    elements, error = heat["main"](str(tmp_path))
    assert error < 2 * heat["TOLERANCE"]
    assert elements < 1500
    assert saved_frames(tmp_path, "temperature") == 30


def test_euler(tmp_path):
    elements, error, drift = example("euler")["main"](str(tmp_path))
    assert elements <= 220
    assert error < 2e-3
    assert drift < 1e-12
    assert saved_frames(tmp_path, "momentum") == 20


def test_puff_3d(tmp_path):
    elements, error = example("puff_3d")["main"](str(tmp_path))
    assert elements <= 700
    assert error < 1e-3
    assert saved_frames(tmp_path, "smoke") == 8
