"""Record what the controller does on many small cases, and compare two such recordings.

    OLD/bin/python tests/compare_releases.py record old.npz
    NEW/bin/python tests/compare_releases.py record new.npz
    NEW/bin/python tests/compare_releases.py compare old.npz new.npz

Only the public interface is used, so the script runs under any release. A case is a scene (a mesh
with a field) and a mode (a way to call the controller), and is named "scene/mode".
"""

import re
import time
import warnings
from dataclasses import dataclass
from functools import cache, partial

import click
import mfem.ser as mfem
import numpy as np

from amr_policy import RefinementController

CENTRE, VELOCITY = np.array([0.41, 0.47, 0.56]), np.array([0.8, 0.35, -0.2])
STRETCH = np.array([1.0, 0.45, 0.3])
RADIUS, STEEPNESS = 0.45, 5.0
SAME = 1e-9  # arrays that agree to this share of their largest entry are the same


def front(x, t):
    """A moving elliptic front, periodic in the unit cube."""
    squared = 0.0
    for i in range(len(x)):
        squared += STRETCH[i] * np.sin(np.pi * (x[i] - CENTRE[i] - VELOCITY[i] * t)) ** 2
    return np.tanh(STEEPNESS * (squared / RADIUS**2 - 1))


def front_gradient(x, t):
    squared, slope = 0.0, np.zeros(len(x))
    for i in range(len(x)):
        angle = np.pi * (x[i] - CENTRE[i] - VELOCITY[i] * t)
        squared += STRETCH[i] * np.sin(angle) ** 2
        slope[i] = STRETCH[i] * np.pi * np.sin(2 * angle)
    return slope * STEEPNESS / (RADIUS * np.cosh(STEEPNESS * (squared / RADIUS**2 - 1))) ** 2


@cache
def coefficients(dim):
    """The front, its gradient, and a vector field that has both a curl and a divergence."""
    scalar = mfem.jit.scalar(td=True, sdim=dim)(front)
    gradient = mfem.jit.vector(td=True, sdim=dim, vdim=dim)(front_gradient)
    direction = mfem.VectorConstantCoefficient(mfem.Vector(VELOCITY[:dim].tolist()))
    return scalar, gradient, mfem.ScalarVectorProductCoefficient(scalar, direction), direction


def mixed_mesh(cells):
    """Quadrilaterals, with every third cut into two triangles."""
    mesh = mfem.Mesh(2, 0, 0)
    for j, i in np.ndindex(cells + 1, cells + 1):
        mesh.AddVertex(i / cells, j / cells)
    for j, i in np.ndindex(cells, cells):
        a, d = j * (cells + 1) + i, (j + 1) * (cells + 1) + i
        if (i + j) % 3:
            mesh.AddQuad([a, a + 1, d + 1, d], 1)
        else:
            mesh.AddTriangle([a, a + 1, d + 1], 1)
            mesh.AddTriangle([a, d + 1, d], 1)
    mesh.FinalizeTopology()
    mesh.Finalize(True)
    return mesh


def make_mesh(shape, variant):
    if shape == "segments":
        mesh = mfem.Mesh.MakeCartesian1D(16)
    elif shape == "mixed":
        mesh = mixed_mesh(7)
    elif shape == "quads":
        mesh = mfem.Mesh.MakeCartesian2D(8, 8, mfem.Element.QUADRILATERAL)
    elif shape == "triangles":
        mesh = mfem.Mesh.MakeCartesian2D(6, 6, mfem.Element.TRIANGLE)
    else:
        cells, kind = {
            "hexes": (4, mfem.Element.HEXAHEDRON),
            "tets": (2, mfem.Element.TETRAHEDRON),
            "wedges": (3, mfem.Element.WEDGE),
        }[shape]
        mesh = mfem.Mesh.MakeCartesian3D(cells, cells, cells, kind)
    if variant == "periodic":
        shifts = [mfem.Vector(row.tolist()) for row in np.eye(mesh.Dimension())]
        mesh = mfem.Mesh.MakePeriodic(mesh, mesh.CreatePeriodicVertexMapping(shifts))
        mesh.RemoveInternalBoundaries()
    if variant == "curved":
        mesh.SetCurvature(2, False, mesh.Dimension(), mfem.Ordering.byNODES)
        x = mesh.GetNodes().GetDataArray().reshape(mesh.Dimension(), -1)
        x += 0.06 * np.sin(3 * x[::-1])
    if variant != "conforming":
        mesh.EnsureNCMesh(True)
    return mesh


@dataclass
class Field:
    space: mfem.FiniteElementSpace
    values: mfem.GridFunction

    @classmethod
    def on(cls, mesh, name):
        """`name` is as "H1p2". "L2p2v" has a component for each axis."""
        family, order, vector = re.fullmatch(r"(\w\w)p(\d)(v?)", name).groups()
        collection = getattr(mfem, f"{family}_FECollection")(int(order), mesh.Dimension())
        space = mfem.FiniteElementSpace(mesh, collection, mesh.Dimension() if vector else 1)
        return cls(space, mfem.GridFunction(space))


class Run:
    """A scene such as "quads-periodic-L2p2", and all that is noted while a mode runs on it."""

    def __init__(self, scene):
        shape, *variant, names = scene.split("-")
        self.mesh = make_mesh(shape, "".join(variant))
        self.dim, self.roots = self.mesh.Dimension(), self.mesh.GetNE()
        self.fields = [Field.on(self.mesh, name) for name in names.split("+")]
        self.scalar, self.gradient, self.vector, _ = coefficients(self.dim)
        self.velocity = VELOCITY[: self.dim]
        self.notes, self.norm = {}, "l2"
        self.project(0.0)

    def exact(self, field):
        return self.vector if field.values.VectorDim() > 1 else self.scalar

    def project(self, t):
        self.t = t
        for coefficient in self.scalar, self.gradient, self.vector:
            coefficient.SetTime(t)
        for field in self.fields:
            field.values.ProjectCoefficient(self.exact(field))
            if field.space.GetConformingProlongation() is not None:
                field.values.SetTrueVector()
                field.values.SetFromTrueVector()

    def controller(self, budget=None, tolerance=None, **options):
        """`budget` is in multiples of the first mesh, and `tolerance` of the error on it."""
        self.norm = options.get("norm", "l2")
        if budget:
            options["max_elements"] = budget * self.roots
        if tolerance:
            options["tolerance"] = float(f"{tolerance * self.error():.2g}")
        observed = [field.values for field in self.fields]
        return RefinementController(observed if len(observed) > 1 else observed[0], **options)

    def error(self):
        """The true error of the first field; in L2, unless it is a scalar and the norm is "h1"."""
        field = self.fields[0]
        if self.norm == "h1" and self.exact(field) is self.scalar:
            return field.values.ComputeGradError(self.gradient)
        return field.values.ComputeL2Error(self.exact(field))

    def centres(self):
        means = mfem.L2_FECollection(0, self.dim)
        space = mfem.FiniteElementSpace(self.mesh, means, self.dim)
        nodes = mfem.GridFunction(space)
        self.mesh.GetNodes(nodes)
        return nodes.GetDataArray().reshape(self.dim, -1).T.copy()

    def note(self, name, value):
        self.notes[name] = np.array(value)

    def note_remesh(self, call, result=None):
        """The result, the mesh and the transferred fields; then the error that the mesh allows."""
        if result is not None:
            self.note(f"{call}.counts", [result.refined, result.coarsened, result.elements])
            self.note(f"{call}.reason", result.reason)
            self.note(f"{call}.smallest", result.smallest)
        self.note(f"{call}.mesh", self.centres())
        self.note(f"{call}.fields", np.concatenate([f.values.GetDataArray() for f in self.fields]))
        self.project(self.t)
        self.note(f"{call}.error", self.error())


def motion(run, velocity=None, **more):
    """The arguments that give the velocity as a "vector", an "array" or a "coefficient"."""
    if velocity == "array":
        return {"velocity": run.velocity * (0.5 + run.centres()[:, ::-1]), **more}
    forms = {None: None, "vector": run.velocity, "coefficient": coefficients(run.dim)[3]}
    return {"velocity": forms[velocity], **more}


def score(run, flow=None, **options):
    """Scores and marks on the first mesh, and on one with hanging nodes."""
    amr = run.controller(**options)
    for call in range(2):
        run.note(f"{call}.scores", amr.score(**motion(run, **flow or {})))
        run.note(f"{call}.marks", amr.mark(7, **motion(run, **flow or {})))
        run.mesh.GeneralRefinement(mfem.intArray(list(range(0, run.roots, 5))))
        update(run)
        run.project(0.0)


def update(run):
    for field in run.fields:
        field.space.Update()
        field.values.Update()


def apply(run, **options):
    amr = run.controller(**options)
    for call in range(3):
        run.note(f"{call}.refined", [amr.Apply(run.mesh), amr.Refined(), amr.Stop()])
        update(run)
        run.note_remesh(call)


def adapt(run, flow=None, times=(0.0, 0.0, 0.15), **options):
    """Twice on a field at rest, and once after it has moved, which makes merges pay."""
    amr = run.controller(**options)
    for call, t in enumerate(times):
        run.project(t)
        run.note_remesh(call, amr.adapt(**motion(run, **flow or {})))


def step(run, flow=None, **options):
    """`fit`, then a time loop in which projection stands in for the solver."""
    amr = run.controller(**{"max_depth": 2, "remesh_cost": 4} | options)
    run.note_remesh("fit", amr.fit(lambda: run.project(0.0)))
    remeshed, errors = [], []
    for count, t in enumerate(np.linspace(0, 0.24, 40 if run.dim < 3 else 12)):
        run.project(t)
        if result := amr.step(t, **motion(run, **flow or {})):
            remeshed.append(count)
            run.project(t)
        if count % 4 == 3:
            errors.append(run.error())
    run.note("loop.remeshed", remeshed)
    run.note_remesh("loop", result)
    run.note("loop.error", np.sqrt(np.mean(np.square(errors))))  # over the run, not at its end


def left_half(inside, outside):
    return lambda centres: np.where(centres[:, 0] < 0.5, inside, outside)


CARRIED = {"velocity": "vector", "horizon": 0.15}
EVERYWHERE = {
    "score": score,
    "score-h1-velocity": partial(score, flow=CARRIED, norm="h1"),
    "apply": apply,
    "k": partial(adapt, k=5),
    "budget": partial(adapt, budget=4),
    "budget-velocity": partial(adapt, flow=CARRIED, budget=4),
    "tolerance": partial(adapt, tolerance=0.4, budget=12),
    "step": partial(step, budget=4),
}
OPTIONS = {
    "score-waves": partial(score, flow={"horizon": 0.1, "wave_speed": 1.0}),
    "score-array": partial(score, flow=CARRIED | {"velocity": "array"}),
    "score-regions": partial(score, weight=left_half(9, 1), max_depth=left_half(1, 3)),
    "apply-capped": partial(apply, fraction=0.3, budget=2),
    "apply-tolerance": partial(apply, fraction=0.3, tolerance=0.5),
    "apply-nc_limit": partial(apply, k=6, nc_limit=1),
    "fraction": partial(adapt, fraction=0.2, max_depth=2),
    "fraction-capped": partial(adapt, fraction=0.3, budget=2, nc_limit=1),
    "fraction-velocity": partial(adapt, flow=CARRIED | {"velocity": "coefficient"}, fraction=0.1),
    "k-min_depth": partial(adapt, k=4, min_depth=left_half(1, 0)),
    "budget-h1": partial(adapt, budget=4, norm="h1"),
    "budget-settles": partial(adapt, times=[0.0] * 6, budget=5),
    "budget-nc_limit": partial(adapt, budget=5, nc_limit=1),
    "budget-weight": partial(adapt, budget=4, weight=left_half(30, 1)),
    "budget-depths": partial(adapt, budget=7, min_depth=left_half(0, 1), max_depth=left_half(1, 2)),
    "budget-waves": partial(adapt, flow=CARRIED | {"wave_speed": 0.5}, budget=4),
    "tolerance-alone": partial(adapt, tolerance=0.3),
    "tolerance-h1": partial(adapt, tolerance=0.5, norm="h1", max_depth=2),
    "tolerance-velocity": partial(adapt, flow=CARRIED, tolerance=0.4, max_depth=2),
    "step-tolerance": partial(step, tolerance=0.4),
    "step-velocity": partial(step, flow={"velocity": "vector"}, budget=4),
    "step-interval": partial(step, budget=4, interval=0.07, nc_limit=1),
}
ANISOTROPIC = {
    "anisotropic-apply": partial(apply, anisotropic=True),
    "anisotropic-k": partial(adapt, k=8, anisotropic=True, max_depth=2),
    "anisotropic-budget": partial(adapt, budget=4, anisotropic=True),
    "anisotropic-velocity": partial(adapt, flow=CARRIED, budget=4, anisotropic=True, nc_limit=2),
    "anisotropic-tolerance": partial(adapt, tolerance=0.5, budget=8, norm="h1", anisotropic=True),
    "anisotropic-step": partial(step, budget=3, anisotropic=True),
}
WINDOW = {
    f"{policy}-{name}": partial(mode, policy=policy, k=5)
    for policy in ("ipn-static", "graphnet-advection", "ipn-burgers")
    for name, mode in {"score": score, "apply": apply, "k": adapt}.items()
}
COMPONENTS = {"score-components": partial(score, components=1)}
SCENES = {
    "segments-H1p2": EVERYWHERE,
    "segments-periodic-L2p2": EVERYWHERE,
    "quads-H1p2": EVERYWHERE | OPTIONS | ANISOTROPIC | WINDOW,
    "quads-periodic-L2p2": EVERYWHERE | OPTIONS | ANISOTROPIC | WINDOW,
    "quads-curved-H1p2": EVERYWHERE | ANISOTROPIC,
    "quads-H1p1": EVERYWHERE | ANISOTROPIC,
    "quads-L2p2v": EVERYWHERE | COMPONENTS,
    "quads-NDp2": EVERYWHERE | COMPONENTS,
    "quads-H1p2+L2p1+RTp1": EVERYWHERE | ANISOTROPIC,
    "triangles-L2p2": EVERYWHERE | OPTIONS,
    "triangles-conforming-H1p2": EVERYWHERE | OPTIONS,
    "triangles-curved-RTp1": EVERYWHERE,
    "mixed-H1p2": EVERYWHERE | ANISOTROPIC,
    "hexes-H1p1": EVERYWHERE | OPTIONS | ANISOTROPIC,
    "hexes-periodic-L2p1": EVERYWHERE,
    "hexes-curved-L2p2": EVERYWHERE,
    "hexes-RTp1": EVERYWHERE,
    "tets-L2p2": EVERYWHERE,
    "tets-conforming-H1p2": EVERYWHERE,
    "tets-conforming-NDp2": EVERYWHERE,
    "wedges-H1p2": EVERYWHERE,
}


def recording(only=""):
    """{"scene/mode:call.what": array} for the cases whose names match the regular expression."""
    notes = {}
    for scene, modes in SCENES.items():
        for name, mode in modes.items():
            if re.search(only, case := f"{scene}/{name}"):
                run = Run(scene)
                try:
                    with warnings.catch_warnings(record=True) as caught:
                        warnings.simplefilter("always", UserWarning)
                        mode(run)
                    run.note("call.warnings", sum(w.category is UserWarning for w in caught))
                except Exception as error:  # one release may refuse what another does
                    click.echo(f"{case} raised {error!r}", err=True)
                    run.note("call.raised", type(error).__name__)
                notes |= {f"{case}:{what}": value for what, value in run.notes.items()}
    return notes


def by_case(notes):
    cases = {}
    for key, value in notes.items():
        case, what = key.split(":")
        cases.setdefault(case, {})[what] = value
    return cases


def difference(what, a, b):
    """How `b` differs from `a`, in words, or None."""
    if a is None or b is None:
        return "only in " + ("A" if b is None else "B")
    if a.dtype.kind != "f" or b.dtype.kind != "f":
        return None if np.array_equal(a, b) else f"{a.tolist()} -> {b.tolist()}"
    if a.shape != b.shape:
        return f"{len(a)} -> {len(b)} entries"
    largest = np.abs(a).max(initial=1e-300)
    if (gap := np.abs(a - b).max(initial=0) / largest) <= SAME:
        return None
    if what.endswith("mesh"):
        renumbered = np.allclose(*(x[np.lexsort(x.round(9).T)] for x in (a, b)), 0, SAME)
        return "renumbered" if renumbered else "other elements"
    return f"by {gap:.1e} of the largest entry"


def differences(first, second):
    """For each case that is in both and differs: its first differences, and B over A.

    The ratios are of the true errors and of the element counts, on the last mesh that differs.
    """
    first, second, found = by_case(first), by_case(second), {}
    for case in (case for case in first if case in second):
        a, b = first[case], second[case]
        words = {what: difference(what, a.get(what), b.get(what)) for what in a | b}
        words = {what: text for what, text in words.items() if text}
        ratios = None
        for call in (what.removesuffix(".mesh") for what in a if what.endswith(".mesh")):
            mesh, error = f"{call}.mesh", f"{call}.error"
            if mesh in b and (error in words or words.get(mesh, "renumbered") != "renumbered"):
                ratios = float(b[error] / a[error]), len(b[mesh]) / len(a[mesh])
        if words:
            found[case] = [f"{what} {text}" for what, text in words.items()], ratios
    return found


@click.group(help=__doc__.splitlines()[0])
def main():
    pass


@main.command()
@click.argument("out", type=click.File("wb", lazy=False))
@click.option("--only", default="", metavar="PATTERN", help="A regular expression for scene/mode.")
def record(out, only):
    """Run the cases, and write all that they give to the .npz file OUT."""
    start = time.process_time()
    if not (notes := recording(only)):
        raise click.UsageError(f"no case matches {only!r}; one name is quads-H1p2/budget")
    np.savez(out, **notes)
    click.echo(f"{len(by_case(notes))} cases in {time.process_time() - start:.0f} s of CPU time")


@main.command()
@click.argument("a", type=click.Path(exists=True, dir_okay=False))
@click.argument("b", type=click.Path(exists=True, dir_okay=False))
def compare(a, b):
    """List what differs in the cases that both recordings have. Exits with 1 if anything does."""
    first, second = dict(np.load(a)), dict(np.load(b))
    ours, theirs = by_case(first).keys(), by_case(second).keys()
    if not ours & theirs:
        raise click.UsageError("the recordings have no case in common")
    found = differences(first, second)
    for case, (words, ratios) in found.items():
        click.echo(f"{case}: {'; '.join(words[:3])}{'; ...' * (len(words) > 3)}")
        if ratios:
            click.echo("    B over A: error {:.3f}, elements {:.3f}".format(*ratios))
    click.echo(f"{len(found)} of {len(ours & theirs)} cases differ.")
    if ours ^ theirs:
        click.echo(f"{len(ours ^ theirs)} more are in one recording only, and were not compared.")
    if ratios := [ratios for _, ratios in found.values() if ratios]:
        error, elements = np.exp(np.log(ratios).mean(axis=0))
        click.echo(
            f"Geometric means of B over A in the {len(ratios)} cases with other meshes: "
            f"error {error:.3f} (at worst {max(ratios)[0]:.3f}), elements {elements:.3f}"
        )
    raise SystemExit(bool(found))


if __name__ == "__main__":
    main()
