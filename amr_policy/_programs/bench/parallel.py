"""Time and traffic of one decision on a ParMesh, at a fixed number of elements per rank.

mpiexec -n 2 python -m amr_policy._programs.bench.parallel [ELEMENTS_PER_RANK]
"""

import math
import sys
import time
from collections.abc import Callable
from functools import partial

import mfem.par as mfem
import numpy as np
from mpi4py import MPI

from amr_policy._controller import RefinementController
from amr_policy._hosts.common.bindings import component_view

REPEATS = 9
VELOCITY = np.array([0.8, 0.6])


def main(per_rank: int) -> None:
    # A square of unit cells for each rank, side by side, with a train of fronts over them all.
    comm, side = MPI.COMM_WORLD, math.isqrt(per_rank)
    wide = side * comm.size
    whole = mfem.Mesh.MakeCartesian2D(wide, side, mfem.Element.QUADRILATERAL, True, wide, side)
    whole.EnsureNCMesh()
    mesh, collection = mfem.ParMesh(comm, whole), mfem.H1_FECollection(2, 2)
    space = mfem.ParFiniteElementSpace(mesh, collection)
    field = mfem.ParGridFunction(space)

    def change(shift: int) -> None:
        """Refine one element, so that nothing from the last mesh is valid, and move the fronts."""
        mesh.GeneralRefinement(mfem.intArray([97 * shift % mesh.GetNE()]))
        space.Update()
        field.Update()
        vectors = mfem.ParFiniteElementSpace(mesh, collection, 2)
        nodes = mfem.ParGridFunction(vectors)
        mesh.GetNodes(nodes)
        x = (component_view(nodes) - 2 * shift * VELOCITY) * (2 * np.pi / 12)
        field.GetDataArray()[:] = np.tanh(4 * np.sin(x @ VELOCITY + np.sin(0.43 * x[:, 1])))

    def report(name: str, call: Callable[[], object]) -> None:
        runs = []
        for repeat in range(REPEATS + 1):  # the first loads the kernels
            change(repeat)
            amr._core.host.team.traffic[:] = 0
            comm.Barrier()
            start = time.perf_counter()
            call()
            runs.append([time.perf_counter() - start, *amr._core.host.team.traffic])
        slowest_rank = np.max(comm.allgather(runs[1:]), axis=0)
        traffic = (f"{value:,.0f}" for value in np.median(slowest_rank[:, 1:], axis=0))
        if comm.rank == 0:
            print("|", name, f"| {slowest_rank[:, 0].min() * 1e3:.1f} |", " | ".join(traffic), "|")

    field.Assign(0.0)
    amr = RefinementController(field, max_elements=int(1.5 * wide * side), max_depth=2)
    if comm.rank == 0:
        print(f"{comm.size} ranks, {side**2:,} root elements each\n")
        print(
            "| Call | ms | Collectives | Their bytes | Messages | Their bytes |"
            + "\n"
            + "|---" * 6
            + "|"
        )
    k = wide * side // 10
    report("`mark`", partial(amr.mark, k))
    report("`mark` with a velocity", partial(amr.mark, k, VELOCITY, 2.0))
    report("`adapt` with a velocity", partial(amr.adapt, VELOCITY, 2.0))


if __name__ == "__main__":
    main(int(float(sys.argv[1])) if len(sys.argv) > 1 else 100_000)
