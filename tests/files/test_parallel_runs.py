"""`amr-policy mark` gives the files of a parallel run the scores of the undivided mesh."""

import tarfile
from pathlib import Path

import mfem.ser as mfem
import numpy as np
import pytest
from mfem_cases import DATA, field_on, h1, jittered, l2
from rank_files import loaded, printed, text_of, with_tree

from amr_policy import RefinementController
from amr_policy._programs.cli import main
from amr_policy._programs.sim.fields import node_points
from amr_policy._programs.sim.meshes import centres, depths, refine

pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")


def front(x):
    return np.tanh(3 * (x[:, 0] + 0.37 * x[:, 1] ** 2 - 0.61)) + np.sin(x[:, 0] * x[:, -1])


def scalar(mesh):
    """Hanging nodes are not tied, so that the parts get the same values as the whole."""
    field = h1(mesh)
    field.GetDataArray()[:] = front(node_points(field.FESpace()))
    return field


def edge_elements(mesh):
    source = h1(mesh, lambda x: np.sin(front(x)[:, None] + [0, 1, 2]), components=3)
    field = field_on(mesh, mfem.ND_FECollection(2, 3))
    field.ProjectCoefficient(mfem.VectorGridFunctionCoefficient(source))
    return field


def hanging(shape="quad", cells=4):
    field = l2(mesh := jittered(cells, shape))
    refine(field, [1, 5, 6])
    refine(field, [3, 9])
    return mesh


def owners_of(mesh, ranks=(0, 1, 2)):
    return np.random.default_rng(1).choice(ranks, mesh.GetNE())


def save_run(folder, mesh, make, ranks=(0, 1, 2)):
    """mesh.000000, sol.000000 and so on; and the element of `mesh` for each of the run's."""
    owners = owners_of(mesh, ranks)
    for rank in range(max(ranks) + 1):
        (folder / f"mesh.{rank:06d}").write_text(text := printed(mesh, owners, rank))
        part = loaded(text, folder) if rank in ranks else None
        (folder / f"sol.{rank:06d}").write_text(text_of(make(part), folder) if part else "")
    return np.argsort(owners, kind="stable")


def assert_scores(result, field, order):
    scores = RefinementController(field).score()[order]
    np.testing.assert_allclose(result["scores"], scores, rtol=2e-3, atol=1e-9 * scores.max())


@pytest.mark.parametrize(
    ("mesh", "make"),
    [
        (lambda: mfem.Mesh(str(DATA / "star-mixed.mesh"), 1, 1), scalar),
        (lambda: mfem.Mesh(str(DATA / "periodic-hexagon.mesh"), 1, 1), lambda m: l2(m, front)),
        (lambda: mfem.Mesh(str(DATA / "beam-tet.mesh"), 1, 1), edge_elements),
    ],
    ids=["mixed", "periodic", "ND on tets in two materials"],
)
def test_all_ranks_of_a_conforming_run(tmp_path, mark, mesh, make):
    order = save_run(tmp_path, mesh := mesh(), make)
    assert_scores(mark(tmp_path / "mesh", tmp_path / "sol"), make(mesh), order)


def test_an_inner_boundary_between_ranks_is_no_wall(tmp_path, mark):
    mesh = mfem.Mesh.MakeCartesian2D(4, 4, mfem.Element.QUADRILATERAL)
    for face in range(mesh.GetNumFaces()):
        if mesh.FaceIsInterior(face) and face % 2:
            mesh.AddBdrSegment(*mesh.GetFaceVertices(face), 5)
    mesh = loaded(text_of(mesh, tmp_path), tmp_path)
    order, paths = save_run(tmp_path, mesh, scalar), (tmp_path / "mesh", tmp_path / "sol")
    assert_scores(mark(*paths), scalar(mesh), order)

    # ParPrint lists the shared faces in a section of its own, after the serial mesh.
    for rank in range(3):
        text = printed(mesh, owners_of(mesh), rank, list_shared=False).replace("v1.0", "v1.2")
        ending = "mfem_serial_mesh_end\n\ncommunication_groups\nnumber_of_groups 1\nmfem_mesh_end\n"
        (tmp_path / f"mesh.{rank:06d}").write_text(text + ending)
    assert_scores(mark(*paths), scalar(mesh), order)


@pytest.mark.parametrize(("shape", "cells"), [("quad", 4), ("triangle", 3), ("hex", 2)])
def test_hanging_neighbours_are_found_and_the_lost_tree_is_named(tmp_path, warned, shape, cells):
    order = save_run(tmp_path, mesh := hanging(shape, cells), scalar)
    result, warning = warned(tmp_path / "mesh", tmp_path / "sol")
    assert_scores(result, scalar(mesh), order)
    assert warning.count("\n") == 1
    assert all(words in warning for words in ("depths are lost", "ParPrint", "PARALLEL_FORMAT"))


def test_the_tree_keeps_depths(tmp_path, mark):
    text, parts = text_of(mesh := hanging(), tmp_path), []
    for rank in range(3):
        part = with_tree(text, lambda leaf: leaf % 2 * 2, rank)  # rank 1 has ghosts alone
        (tmp_path / f"mesh.{rank:06d}").write_text(part)
        if rank != 1:
            parts.append(loaded(part, tmp_path))
            (tmp_path / f"sol.{rank:06d}").write_text(text_of(scalar(parts[-1]), tmp_path))
    (tmp_path / "sol.000001").write_text("")
    gaps = np.concatenate([centres(part) for part in parts])[:, None] - centres(mesh)
    order = np.abs(gaps).sum(axis=2).argmin(axis=1)
    result = mark(tmp_path / "mesh", tmp_path / "sol", "--max-depth", 1, "-k", 99)
    assert_scores(result, scalar(mesh), order)
    assert sorted(order[result["marks"]]) == np.flatnonzero(depths(mesh) == 0).tolist()
    assert [rank["elements"] for rank in result["ranks"]] == [parts[0].GetNE(), 0, parts[1].GetNE()]


@pytest.fixture(scope="module")
def real_runs(tmp_path_factory):
    """From MFEM 4.8 under MPI; see make_parallel_runs.cpp."""
    folder = tmp_path_factory.mktemp("runs")
    with tarfile.open(Path(__file__).with_name("parallel_runs.tar.xz")) as archive:
        for member in filter(tarfile.TarInfo.isfile, archive):
            (folder / member.name).parent.mkdir(parents=True, exist_ok=True)
            (folder / member.name).write_bytes(archive.extractfile(member).read())
    parts = sorted(folder.glob("hanging/stream.*"), reverse=True)
    (folder / "hanging" / "stream").write_text("".join(part.read_text() for part in parts))
    return folder


@pytest.mark.parametrize(
    ("run", "arguments", "tree_lost"),
    [
        ("hanging", "mesh sol", True),
        ("hanging", "pmesh sol", False),
        ("hanging", "visit_000000.mfem_root", True),
        ("hanging", "pvisit_000000.mfem_root u", False),
        ("hanging", "one.mesh one.gf", True),
        ("hanging", "glvis-saved.0001", True),
        ("hanging", "stream", True),
        ("periodic", "mesh sol", True),
        ("periodic", "pmesh sol", False),
        ("tets", "pmesh sol", False),
    ],
)
def test_every_way_to_save_a_real_run(real_runs, monkeypatch, warned, run, arguments, tree_lost):
    monkeypatch.chdir(real_runs / run)
    mesh = mfem.Mesh("serial.mesh", 1, 0, False)
    scores = np.sort(RefinementController(mfem.GridFunction(mesh, "serial.gf")).score())
    result, warning = warned(*arguments.split())
    np.testing.assert_allclose(np.sort(result["scores"]), scores, 2e-3, 1e-9 * scores.max())
    assert warning.count("\n") == warning.count("without its refinement tree") == tree_lost


def test_outputs_are_in_each_ranks_numbering(tmp_path, mark, capfd):
    save_run(tmp_path, jittered(4), scalar, ranks=(0, 2))
    paths = tmp_path / "mesh", tmp_path / "sol"
    result = mark(*paths, "-k", 6, "--glvis", tmp_path / "scores")
    by_rank = [(tmp_path / f"scores.00000{r}").read_text().split()[7:] for r in range(3)]
    assert [float(word) for words in by_rank for word in words] == result["scores"]
    assert main(["mark", *map(str, paths), "-k", "6"]) == 0
    lines = np.loadtxt(capfd.readouterr().out.splitlines())
    index, rank, local = lines[:, [0, 2, 3]].astype(int).T
    assert index.tolist() == result["marks"]
    assert (index == local + len(by_rank[0]) * (rank == 2)).all()
    assert [r["marks"] for r in result["ranks"]] == [local[rank == r].tolist() for r in range(3)]


def test_missing_ranks_are_noticed(tmp_path, warned, refusal):
    save_run(tmp_path, jittered(4), scalar)
    paths = tmp_path / "mesh", tmp_path / "sol"
    alone, warning = warned(tmp_path / "mesh.000001", tmp_path / "sol.000001")
    assert "to score all ranks at once" in warning
    assert warned(*paths, "--domain", 1) == (alone, "")
    (tmp_path / "sol.000002").unlink()
    assert "no file" in refusal(*paths)
    (tmp_path / "mesh.000002").unlink()
    assert "meet no other rank's face" in warned(*paths)[1]
