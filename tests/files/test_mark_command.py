"""`amr-policy mark` on files that MFEM wrote, as they arrive in practice, and on broken ones."""

import gzip
import io
import os
import signal
import xml.etree.ElementTree as xml
from pathlib import Path

import mfem.ser as mfem
import numpy as np
import pytest
from matplotlib.image import imread

from amr_policy import RefinementController
from amr_policy._programs.cli import main
from amr_policy._programs.files import isolation
from amr_policy._programs.sim.fields import interpolate, new_field
from amr_policy._programs.sim.meshes import box, centres, depths, refine, sample

pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
FIXTURES = Path(__file__).parents[1] / "fixtures" / "format-1"
SAMPLES = Path(mfem.__file__).parent / "external" / "ser" / "data"


def front(x):
    return np.tanh(9 * (x[:, 0] + 0.37 * x[:, 1] ** 2 - 0.61))


def save(folder, mesh, order=2):
    """Returns the field and the two paths."""
    field = new_field(mesh, order, "H1")
    interpolate(field, front)
    paths = folder / "saved.mesh", folder / "saved.gf"
    mesh.Print(str(paths[0]), 17)
    field.Save(str(paths[1]), 17)
    return field, *paths


def nonconforming():
    refine(new_field(mesh := box(4), 0), [2, 5, 6])
    return mesh


@pytest.mark.parametrize(
    "name",
    ["square-disc.mesh", "star-mixed-p2.mesh", "amr-quad.mesh", "escher.mesh", "compass.mesh"],
)
def test_saved_files_give_the_marks_of_the_live_objects(tmp_path, mark, name):
    field, *paths = save(tmp_path, sample(name))
    controller = RefinementController(field)
    scores, result = controller.score(), mark(*paths, "-k", 3)
    np.testing.assert_allclose(result["scores"], scores, rtol=1e-3, atol=1e-9 * scores.max())
    np.testing.assert_allclose(scores[result["marks"]], scores[controller.mark(3)], rtol=1e-3)


def test_options_reach_the_controller(tmp_path, mark):
    field, *paths = save(tmp_path, mesh := nonconforming())
    controller = RefinementController(field, max_depth=1, norm="h1")
    expected = controller.mark(5, velocity=[-1, 0.5], horizon=0.4).tolist()
    options = "--fraction 0.2 --max-depth 1 --norm h1 --velocity -1,0.5 --horizon 0.4"
    assert mark(*paths, *options.split())["marks"] == expected
    assert not depths(mesh)[expected].any()
    expected = RefinementController(field, FIXTURES / "ipn.onnx").mark(3).tolist()
    assert mark(*paths, "--policy", FIXTURES / "ipn.onnx")["marks"] == expected


@pytest.mark.parametrize(
    "resave",
    [
        lambda text: gzip.compress(text.encode()),
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: gzip.compress(text.replace("\n", " \r").encode("utf-16")),
        lambda text: ("# é\n\n" + text).encode("cp1252"),
    ],
    ids=["gzip", "BOM and CRLF", "UTF-16, CR and gzip", "comment in a code page"],
)
def test_files_as_editors_and_archives_leave_them(tmp_path, mark, resave):
    field, *paths = save(tmp_path, nonconforming())
    (folder := tmp_path / "résultats du 3 mai").mkdir()
    for path in paths:
        (folder / path.name).write_bytes(resave(path.read_text()))
    result = mark(*(folder / path.name for path in paths))
    np.testing.assert_allclose(result["scores"], RefinementController(field).score(), rtol=1e-4)


def test_a_nurbs_field_marks_its_front(tmp_path, mark):
    mesh = sample("square-nurbs.mesh")
    for _ in range(3):
        mesh.UniformRefinement()
    nodes = mesh.GetNodes()
    space = mfem.FiniteElementSpace(mesh, nodes.OwnFEC())
    field = mfem.GridFunction(space)
    field.GetDataArray()[:] = nodes.GetDataArray()[::2] > 0.7
    mesh.Print(str(tmp_path / "m"), 17)
    field.Save(str(tmp_path / "f"), 17)
    marks = mark(tmp_path / "m", tmp_path / "f", "-k", 8)["marks"]
    mesh.SetCurvature(2)
    assert np.abs(centres(mesh)[marks, 0] - 0.7).max() < 0.15


def test_a_visit_collection(tmp_path, mark, refusal):
    field, *_ = save(tmp_path, mesh := nonconforming())
    other = new_field(mesh, 1)
    collection = mfem.VisItDataCollection("my run", mesh)
    collection.SetPrefixPath(str(tmp_path))
    collection.SetPrecision(17)
    collection.SetCompression(True)
    collection.RegisterField("pressure", field)
    collection.RegisterField("density", other)
    collection.SetCycle(20)
    collection.Save()
    root = tmp_path / "my run_000020.mfem_root"
    expected = RefinementController(field).mark(3).tolist()
    assert mark(root, "pressure")["marks"] == expected
    assert "density, pressure" in refusal(root)
    assert "no field 'speed'" in refusal(tmp_path / "my run_000020", "speed")

    root.write_text(root.read_text().replace('"domains": 1', '"domains": 2'))
    assert "--domain 0 to 1" in refusal(root, "pressure", "--domain", 2)
    assert "mesh.000001" in refusal(root, "pressure")
    for piece in list(tmp_path.glob("*/*.000000")):
        piece.rename(piece.with_suffix(".000001"))
    assert mark(root, "pressure", "--domain", 1)["marks"] == expected
    root.write_text(root.read_text()[:200])
    assert "mfem_root is cut off" in refusal(root, "pressure")


def test_every_output(tmp_path, capfd):
    field, *paths = save(tmp_path, mesh := sample("star-mixed-p2.mesh"))
    controller = RefinementController(field)
    names = {"-o": "marks.txt", "--glvis": "s.gf", "--paraview": "s.vtu", "--png": "s.png"}
    options = [word for flag, name in names.items() for word in (flag, tmp_path / "new" / name)]
    assert main(["mark", *map(str, paths + options), "-k", "4"]) == 0
    marks, top = np.loadtxt(tmp_path / "new" / "marks.txt").T
    assert marks.tolist() == controller.mark(4).tolist()

    scores = mfem.GridFunction(mesh, io.StringIO((tmp_path / "new" / "s.gf").read_text()))
    np.testing.assert_allclose(scores.GetDataArray(), controller.score(), rtol=1e-3)
    np.testing.assert_allclose(top, scores.GetDataArray()[marks.astype(int)], rtol=1e-6)
    piece = xml.parse(tmp_path / "new" / "s.vtu").find(".//Piece")
    assert int(piece.get("NumberOfCells")) == mesh.GetNE()
    assert {array.get("Name") for array in piece.find("PointData")} == {"field", "score", "marked"}
    pixels = imread(tmp_path / "new" / "s.png")[..., :3]
    assert (pixels == [1, 0, 0]).all(axis=2).sum() > 100


def test_mistakes_are_one_line_and_lose_nothing(tmp_path, refusal):
    _, mesh, field = save(tmp_path, box(3))
    before = field.read_bytes()
    assert "would replace an input" in refusal(mesh, field, "--glvis", field)
    assert field.read_bytes() == before
    assert "give the mesh first" in refusal(field, mesh)
    assert "is a mesh" in refusal(mesh, mesh)
    assert "no field file" in refusal(mesh, tmp_path / "absent.gf")
    assert "FIELD" in refusal(mesh)
    assert "not both" in refusal(mesh, field, "-k", 1, "--fraction", 0.5)
    assert "together" in refusal(mesh, field, "--horizon", 1)
    assert "no policy file" in refusal(mesh, field, "--policy", "absent.onnx")
    assert "does not fit" in refusal(SAMPLES / "star.mesh", field)
    assert "does not fit" in refusal(SAMPLES / "ref-square.mesh", field)
    assert "the field is 2D and the mesh 3D" in refusal(SAMPLES / "fichera.mesh", field)


@pytest.mark.parametrize(
    ("which", "line", "text", "cause"),
    [
        (1, 9, "nan", "NaN or Inf on line 10"),
        (1, 9, "0,5", "'0,5' on line 10"),
        (1, 1, "FiniteElementCollection: Mystery", "Mystery"),
        (1, 2, "VDim: -3", "header is incomplete"),
        (0, "elements", "2000000000", "element 4 of 2000000000"),
        (0, "elements", "5\n1 3 0 1 2 99", "element 0 has a vertex that the mesh lacks"),
        (0, "elements", "5\n1 5 0 1 2 3", "wrong shape"),
        (0, "elements", "3", "more than its 3 elements"),
        (0, "dimension", "7", "dimension"),
    ],
)
def test_a_damaged_file_is_named(tmp_path, refusal, which, line, text, cause):
    _, *paths = save(tmp_path, mfem.Mesh.MakeCartesian2D(2, 2, mfem.Element.QUADRILATERAL))
    lines = paths[which].read_text().split("\n")
    lines[line if which else lines.index(line) + 1] = text
    paths[which].write_text("\n".join(lines))
    message = refusal(*paths)
    assert str(paths[which]) in message
    assert cause in message


@pytest.mark.parametrize(
    "name", ["star.mesh", "star-q2.mesh", "amr-quad.mesh", "disc-nurbs.mesh", "periodic-square.msh"]
)
def test_a_cut_off_mesh_is_named(tmp_path, refusal, name):
    data, cut = (SAMPLES / name).read_bytes().rstrip(), tmp_path / "cut"
    for share in 0.4, 0.8, 1.0:
        cut.write_bytes(data[: data.rindex(b"\n", 0, int(share * len(data))) + 1])
        assert f"{cut} is cut off" in refusal(cut, cut)


def test_a_cut_off_field_is_named(tmp_path, refusal, warned):
    _, mesh, field = save(tmp_path, box(3))
    data = field.read_bytes()
    for content in data[:10], data[:50], data[:500], data[:-40], gzip.compress(data)[:-30]:
        field.write_bytes(content)
        message = refusal(mesh, field)
        assert str(field) in message
        assert "cut off" in message
    field.write_bytes(data[:-5])
    assert "last number may be cut off" in warned(mesh, field)[1]


def test_a_tree_that_mfem_cannot_survive(tmp_path, refusal):
    _, mesh, field = save(tmp_path, nonconforming())
    lines = mesh.read_text().split("\n")
    leaf = lines.index("elements") + 2
    lines[leaf] = "0 1 3 0 0 1 2 -70000000"
    mesh.write_text("\n".join(lines))
    assert f"{mesh} is cut off or damaged" in refusal(mesh, field)


def spin():
    while True:
        pass


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (lambda: os.kill(os.getpid(), signal.SIGSEGV), "crashed"),
        (spin, "did not finish"),
        (lambda: np.empty(2**30 * 6, np.uint8), "too much memory"),
    ],
)
def test_a_reader_that_fails_in_any_way_becomes_an_error(monkeypatch, fault, cause):
    monkeypatch.setattr(isolation, "SECONDS", 0.1)

    def work(child):
        with child.reading(SAMPLES / "star.mesh"):
            fault()

    with pytest.raises(ValueError, match=f"star.mesh is cut off or damaged.*{cause}"):
        isolation.isolated(work, "star.mesh")
