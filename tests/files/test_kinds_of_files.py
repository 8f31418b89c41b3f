"""`amr-policy mark` on every kind of field and container, against the live objects."""

import bz2
import io
import xml.etree.ElementTree as xml

import mfem.ser as mfem
import numpy as np
import pytest
from matplotlib.image import imread
from mfem_cases import DATA, field_on, h1, jittered, l2

from amr_policy import RefinementController
from amr_policy._programs.sim.fields import interpolate
from amr_policy._programs.sim.meshes import box, refine

pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")


def front(x):
    return np.tanh(4 * (x[:, 0] + 0.37 * x[:, 1] ** 2 - 0.61))


def wave(x):
    return np.sin(3 * x[:, 0] * x[:, 1] + x[:, 1])


def vector_field(mesh, family, order, first=front):
    source = l2(mesh, lambda x: np.stack([first(x), wave(x)], axis=1), components=2)
    field = field_on(mesh, getattr(mfem, f"{family}_FECollection")(order, 2))
    field.ProjectCoefficient(mfem.VectorGridFunctionCoefficient(source))
    return field


def saved(folder, name, thing):
    thing.Save(str(folder / name), 17)
    return folder / name


def assert_scores(result, field, **options):
    scores = RefinementController(field, **options).score()
    np.testing.assert_allclose(result["scores"], scores, rtol=1e-3, atol=1e-9 * scores.max())


@pytest.mark.parametrize(("family", "norm"), [("ND", "h1"), ("RT", "l2")])
def test_vector_elements(tmp_path, mark, family, norm):
    field = vector_field(mesh := jittered(4), family, 2)
    paths = saved(tmp_path, "m", mesh), saved(tmp_path, "u", field)
    assert_scores(mark(*paths, "--norm", norm), field, norm=norm)


def test_a_complex_field_in_one_file_or_two(tmp_path, mark, refusal):
    mesh = jittered(4)
    real, imag = vector_field(mesh, "ND", 2), vector_field(mesh, "ND", 2, wave)
    field = mfem.ComplexGridFunction(real.FESpace())
    field.real().Assign(real)
    field.imag().Assign(imag)
    m, re, im = saved(tmp_path, "m", mesh), saved(tmp_path, "re", real), saved(tmp_path, "im", imag)
    outputs = "--png", tmp_path / "u.png", "--paraview", tmp_path / "u.vtu"
    assert_scores(mark(m, re, "--imag", im, *outputs), field)
    assert (imread(outputs[1])[..., :3] == [1, 0, 0]).all(axis=2).sum() > 100
    assert "imag" in {array.get("Name") for array in xml.parse(outputs[3]).find(".//PointData")}
    assert "of one space" in refusal(m, re, "--imag", saved(tmp_path, "other", h1(mesh)))
    if hasattr(field, "Save"):  # from MFEM 4.9
        assert_scores(mark(m, saved(tmp_path, "u", field)), field)


def test_a_collection_made_for_three_dimensions(tmp_path, mark):
    field = field_on(mesh := jittered(4), mfem.H1_FECollection(2, 3), front)
    paths = saved(tmp_path, "m", mesh), saved(tmp_path, "u", field)
    assert "H1_3D_P2" in paths[1].read_text()
    assert_scores(mark(*paths), h1(mesh, front))


def test_a_glvis_stream(tmp_path, mark, warned, refusal):
    def frame(field):
        mesh = field.FESpace().GetMesh()
        parts = saved(tmp_path, "m", mesh).read_text(), saved(tmp_path, "u", field).read_text()
        return "solution\n" + "".join(parts)

    (curved := box(3)).SetCurvature(2)
    refine(first := l2(jittered(3), wave), [4])
    last, stream = h1(curved, front), tmp_path / "run.saved"
    stream.write_text(frame(first) + "keys Rjl\n" * 2000 + "window_title 'the solution'")
    assert_scores(mark(stream), first)
    stream.write_text(text := stream.read_text() + frame(last) + "pause\n")
    result, warning = warned(stream)
    assert_scores(result, last)
    assert "--frame 0 to 1" in warning
    assert "--frame 0 to 1" in refusal(stream, "--frame", 2)
    assert "give it alone" in refusal(stream, tmp_path / "u")

    lines = text.split("\n")
    stream.write_text("\n".join([*lines[:-4], "nan", *lines[-3:]]))
    assert f"NaN or Inf on line {len(lines) - 3}" in refusal(stream)
    stream.write_text(text[: text.rindex("FiniteElementSpace")])
    assert "no field follows" in refusal(stream)
    assert_scores(mark(stream, "--frame", 0), first)
    stream.write_text("mesh\n" + (tmp_path / "m").read_text())
    assert "of the kind 'mesh'" in refusal(stream)


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("square-disc.vtk", lambda mesh: h1(mesh, front)),
        ("star-mixed.mesh", lambda mesh: l2(mesh, front)),
        ("square-disc-p2.vtk", lambda mesh: vector_field(mesh, "RT", 2)),
        ("nested_cubes.msh", lambda mesh: h1(mesh, front)),
    ],
)
def test_the_solvers_input_mesh(tmp_path, warned, name, make):
    field = make(mfem.Mesh(str(DATA / name), 1, 1))
    result, warning = warned(DATA / name, saved(tmp_path, "u", field))
    assert_scores(result, field)
    assert "numbering that MFEM gives" in warning


def test_an_input_mesh_loaded_as_it_is_or_in_an_unknown_order(tmp_path, mark, refusal):
    mesh = mfem.Mesh(str(path := DATA / "square-disc.vtk"), 1, 0, False)
    assert_scores(mark(path, saved(tmp_path, "u", field := h1(mesh, front))), field)
    mesh.GetHilbertElementOrdering(order := mfem.intArray())
    mesh.ReorderElements(order)
    assert "which numbering" in refusal(path, saved(tmp_path, "u", h1(mesh, front)))


def test_only_elements_with_an_error_are_marked(tmp_path, warned):
    field = l2(mesh := box(6), lambda x: np.full(len(x), 1 / 3))
    path = saved(tmp_path, "m", mesh)
    result, warning = warned(path, saved(tmp_path, "u", field))
    assert result["marks"] == []
    assert "is constant" in warning
    interpolate(field, lambda x: 1.0 * (x.max(axis=1) < 1 / 6))
    result, warning = warned(path, saved(tmp_path, "u", field), "-k", 10)
    assert sorted(result["marks"]) == np.flatnonzero(result["scores"]).tolist()
    assert "3 elements are marked, not 10" in warning


def quadrature_function():
    space = mfem.QuadratureSpace(mesh := box(2), 2)
    (function := mfem.QuadratureFunction(space)).Assign(1.0)
    function.Save(text := io.StringIO())
    assert mesh.GetNE() == 4
    return text.getvalue().encode()


@pytest.mark.parametrize(
    ("role", "content", "name"),
    [
        (0, lambda: (DATA / "star-q3.fms").read_bytes(), "an FMS file"),
        (0, lambda: (DATA / "compass.geo").read_bytes(), "unknown mesh format"),
        (0, lambda: bz2.compress((DATA / "star.mesh").read_bytes()), "bzip2"),
        (0, lambda: bytes(range(99)), "unknown binary"),
        (0, lambda: b"\x89HDF\r\n\x1a\n" + bytes(99), "HDF5"),
        (0, lambda: (DATA / "star.vtk").read_bytes().replace(b"n 3.0", b"n 5.1"), "version"),
        (0, lambda: (DATA / "compass.msh").read_bytes().replace(b"2.2 0", b"4 0", 1), "version"),
        (0, lambda: b"# vtk DataFile Version 3.0\nmesh\nBINARY\n", "binary"),
        (0, lambda: b'<VTKFile type="ImageData">\n</VTKFile>\n', "unstructured grid"),
        (0, lambda: b'<?xml version="1.0"?>\n<VTKFile type="Collection"/>', "ParaView"),
        (1, quadrature_function, "QuadratureFunction"),
        (1, lambda: b"0.25 0.5 0.75 1\n" * 9, "without a header"),
    ],
)
def test_an_intact_file_of_another_format_is_named(tmp_path, refusal, role, content, name):
    paths = [DATA / "star.mesh", tmp_path / "file"] if role else [tmp_path / "file"] * 2
    paths[1].write_bytes(content())
    message = refusal(*paths).replace(str(tmp_path), "")
    assert name in message
    assert "does not read" in message
    assert "damaged" not in message
    assert "cut off" not in message


def test_vtk_files_as_paraview_writes_them(tmp_path, mark, refusal):
    mesh = mfem.Mesh.MakeCartesian2D(3, 3, mfem.Element.QUADRILATERAL)
    mesh.PrintVTU(str(tmp_path / "m"))
    text = (path := tmp_path / "m.vtu").read_text()
    text = text.replace("<VTKFile", '<VTKFile header_type="UInt32"', 1)
    path.write_text(text.replace("<CellData", "<PointData></PointData><CellData", 1))
    field = l2(mfem.Mesh(str(path), 1, 1), front)
    assert_scores(mark(path, saved(tmp_path, "u", field)), field)
    assert "the fields inside" in refusal(path)
    assert "the fields inside" in refusal(path, "pressure")

    text = (DATA / "star.vtk").read_text()
    (path := tmp_path / "m.vtk").write_text(text.replace("\n9\n", "\n7\n"))  # polygons
    assert "looks whole" in refusal(path, tmp_path / "u")
