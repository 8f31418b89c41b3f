"""Run by mpiexec: a ParMesh must adapt as the whole mesh does on one process."""

import itertools

import mfem.par as mfem
import numpy as np
import pytest
from mpi4py import MPI

from amr_policy import RefinementController

comm = MPI.COMM_WORLD


def serial_mesh(kind, periodic):
    if kind in ("HEXAHEDRON", "TETRAHEDRON"):
        mesh = mfem.Mesh.MakeCartesian3D(4, 3, 3, getattr(mfem.Element, kind))
    else:
        mesh = mfem.Mesh.MakeCartesian2D(7, 6, getattr(mfem.Element, kind))
    if periodic:
        shifts = [mfem.Vector(row) for row in np.eye(mesh.Dimension()).tolist()]
        mesh = mfem.Mesh.MakePeriodic(mesh, mesh.CreatePeriodicVertexMapping(shifts))
        mesh.RemoveInternalBoundaries()
    return mesh


class Run:
    def __init__(self, mesh, family, **options):
        self.mesh, self.dim = mesh, mesh.Dimension()
        parallel = isinstance(mesh, mfem.ParMesh)
        self.Space = mfem.ParFiniteElementSpace if parallel else mfem.FiniteElementSpace
        self.Field = mfem.ParGridFunction if parallel else mfem.GridFunction
        collection = family(2 if self.dim == 2 else 1, self.dim)  # left to the controller to hold
        self.space = self.Space(mesh, collection)
        self.u = self.Field(self.space)
        self.u.Assign(0.0)
        self.amr = RefinementController(self.u, **options)

    def points(self, collection):
        space = self.Space(self.mesh, collection, self.dim)
        x = self.Field(space)
        self.mesh.GetNodes(x)
        return values(x).reshape(self.dim, -1).T

    def put(self, centre, hole=0.0):
        offset = self.points(self.space.FEColl()) - np.array(centre[: self.dim])
        offset -= np.rint(offset)
        radius = np.sqrt(
            (offset**2 * [1, 1.3, 0.8][: self.dim]).sum(axis=1) + offset[:, 0] * offset[:, 1]
        )
        self.u.Assign(mfem.Vector(np.exp(-(((radius - hole) / 0.11) ** 2))))

    def centres(self):
        return self.points(mfem.L2_FECollection(0, self.dim))

    def elements(self):
        """A row per element: its centre and the field's mean."""
        constants = mfem.L2_FECollection(0, self.dim)
        space = self.Space(self.mesh, constants)
        means = self.Field(space)
        means.ProjectCoefficient(mfem.GridFunctionCoefficient(self.u))
        return np.column_stack([self.centres(), values(means)])

    def flow(self, kind):
        x = self.centres()
        swirl = np.column_stack([1 + 0.3 * np.sin(2 * np.pi * x[:, 1]), 0.4 + 0 * x[:, 1:]])
        return {
            "still": (),
            "constant": ([-0.9, 0.53, 0.2][: self.dim], 0.45),
            "swirl": (swirl, 0.3),
        }[kind]


def values(field):
    return field.GetDataArray().copy() if field.Size() else np.empty(0)


def in_order(rows):
    return rows[np.lexsort(np.round(rows[:, :-1], 9).T)]


def compare(kind, family, flow, rebalance=False, nonconforming=True, partition=None, **options):
    def start():
        mesh = serial_mesh(kind, periodic=family is mfem.L2_FECollection and nonconforming)
        if nonconforming:
            mesh.EnsureNCMesh(True)
        return mesh

    whole, uncut = Run(start(), family, **options), start()
    owners = mfem.intArray(partition(uncut.GetNE())) if partition else None
    mesh = mfem.ParMesh(comm, uncut, owners.GetData()) if partition else mfem.ParMesh(comm, uncut)
    split = Run(mesh, family, rebalance=rebalance, **options)
    coarsened = 0
    for centre in [0.31, 0.42, 0.47], [0.31, 0.42, 0.47], [0.73, 0.58, 0.4], [0.12, 0.83, 0.6]:
        for run in whole, split:
            run.put(centre)
        expected, found = (run.amr.adapt(*run.flow(flow)) for run in (whole, split))
        case = kind, family.__name__, flow, rebalance, options, centre
        assert found == expected, (case, found, expected)
        rows = np.concatenate(comm.allgather(split.elements()))
        assert np.allclose(in_order(rows), in_order(whole.elements()), atol=1e-9), case
        coarsened += found.coarsened
    assert coarsened or "k" in options or "fraction" in options
    counts = comm.allgather(mesh.GetNE())
    assert not rebalance or max(counts) - min(counts) <= 1
    return split


H1, L2 = mfem.H1_FECollection, mfem.L2_FECollection
for family, flow, rebalance in itertools.product(
    (H1, L2), ("still", "constant", "swirl"), (False, True)
):
    compare("QUADRILATERAL", family, flow, rebalance, max_elements=300, max_depth=3)
compare("QUADRILATERAL", L2, "constant", True, max_elements=400, nc_limit=1)
compare("QUADRILATERAL", H1, "still", True, tolerance=1e-3)
compare("QUADRILATERAL", H1, "constant", True, fraction=0.1, max_depth=2)
compare("TRIANGLE", L2, "constant", True, max_elements=400, max_depth=2)
compare("TRIANGLE", H1, "constant", nonconforming=False, k=6, max_elements=200)
compare("HEXAHEDRON", L2, "constant", True, max_elements=500, max_depth=2, nc_limit=1)
compare("TETRAHEDRON", H1, "still", True, max_elements=900, max_depth=2)


def compare_loops(kind, family, rebalance, spreading=0.0, **options):
    """`fit` and `step`, with a feature that crosses the ranks and, if there is one, the seam."""
    meshes = [serial_mesh(kind, periodic=family is L2) for _ in range(2)]
    for mesh in meshes:
        mesh.EnsureNCMesh(True)
    whole = Run(meshes[0], family, max_depth=2, remesh_cost=5, **options)
    split = Run(
        mfem.ParMesh(comm, meshes[1]),
        family,
        max_depth=2,
        remesh_cost=5,
        rebalance=rebalance,
        **options,
    )
    expected, found = (run.amr.fit(lambda run=run: run.put([0.71, 0.42])) for run in (whole, split))
    remeshes = 0
    for t in np.arange(60) * 0.01:
        assert (found, found.smallest) == (expected, pytest.approx(expected.smallest)), (kind, t)
        for run in whole, split:
            run.put([0.71 + 0.83 * t, 0.42 - 0.37 * t], spreading * t)
        expected, found = (run.amr.step(t) for run in (whole, split))
        remeshes += bool(found)
    rows = np.concatenate(comm.allgather(split.elements()))
    assert np.allclose(in_order(rows), in_order(whole.elements()), atol=1e-9)
    assert remeshes > 1
    if comm.size > 1:
        with pytest.raises(ValueError, match="differ in t"):
            split.amr.step(1.0 + comm.rank)


compare_loops("QUADRILATERAL", L2, True, max_elements=200)
compare_loops("QUADRILATERAL", H1, False, tolerance=1e-3)
compare_loops("TRIANGLE", H1, True, max_elements=300)
compare_loops("QUADRILATERAL", L2, True, spreading=0.5, max_elements=400, end=0.6)

# Every rank but the first starts with no elements, and without rebalancing stays so.
for rebalance in False, True:
    run = compare(
        "QUADRILATERAL", L2, "swirl", rebalance, partition=lambda n: [0] * n, max_elements=200
    )

if comm.rank == comm.size - 1:
    run.u[0] = np.nan
with pytest.raises(ValueError, match="NaN"):
    run.amr.adapt()
with pytest.raises(ValueError, match="EnsureNCMesh"):
    Run(mfem.ParMesh(comm, serial_mesh("QUADRILATERAL", False)), H1).amr.adapt()

if comm.allreduce(1) == comm.size and comm.rank == 0:
    print(f"all {comm.size} ranks agree")
