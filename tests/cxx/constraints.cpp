// Merges on a ParMesh whose ranks interleave keep RT fields free of divergence, ND fields free of
// curl, and the sum of fractions. What MFEM cannot carry is refused, where it would abort.
// Arguments: the folder of MFEM's sample meshes, and the device.
#include <amr_policy.hpp>
#include <cmath>
#include <iostream>
#include <memory>
#include <random>
#include <string>

using namespace mfem;

namespace {

struct Field {
  Field(ParMesh &mesh, const std::string &name, int vdim = 1)
      : collection(FiniteElementCollection::New(name.c_str())),
        space(&mesh, collection.get(), vdim, Ordering::byVDIM),
        values(&space) {
    Vector random(space.GetTrueVSize());
    random.Randomize(1 + Mpi::WorldRank());
    values.SetFromTrueDofs(random);
  }

  std::unique_ptr<FiniteElementCollection> collection;
  ParFiniteElementSpace space;
  ParGridFunction values;
};

std::string Name(const std::string &family, const Mesh &mesh, int order) {
  return family + "_" + std::to_string(mesh.Dimension()) + "D_P" + std::to_string(order);
}

/// With hanging nodes of several levels. Each rank but the `idle` first gets every few runs of
/// elements.
ParMesh Ragged(const std::string &file, bool anisotropic, int idle) {
  Mesh mesh(file.c_str(), 1, 1);
  mesh.EnsureNCMesh(true);
  std::mt19937 random(3);
  for (int level = 0; level < 3; level++) {
    Array<Refinement> splits;
    for (int e = static_cast<int>(random() % 3); e < mesh.GetNE(); e += 1 + mesh.GetNE() / 6) {
      splits.Append(Refinement(e, static_cast<char>(anisotropic ? 1 + random() % 3 : 7)));
    }
    mesh.GeneralRefinement(splits);
  }
  Array<int> ranks(mesh.GetNE());
  for (int e = 0; e < mesh.GetNE(); e++)
    ranks[e] = idle + e / (mesh.GetNE() / 11) % (Mpi::WorldSize() - idle);
  const Table &families = mesh.ncmesh->GetDerefinementTable();
  for (int f = 1; f < families.Size(); f++) {  // the first may stay divided
    for (int k = 0; k < families.RowSize(f); k++) {
      ranks[families.GetRow(f)[k]] = ranks[families.GetRow(f)[0]];
    }
  }
  return ParMesh(MPI_COMM_WORLD, mesh, ranks.GetData());
}

void SetToDerivative(ParMesh &mesh, const std::string &name, DiscreteInterpolator *d, Field &of) {
  Field potential(mesh, name);
  DiscreteLinearOperator derivative(&potential.space, &of.space);
  derivative.AddDomainInterpolator(d);
  derivative.Assemble();
  derivative.Finalize();
  derivative.Mult(potential.values, of.values);
}

amr_policy::Options Budget(ParMesh &mesh) {
  amr_policy::Options options;
  options.max_elements = mesh.GetGlobalNE() * 2 / 3;
  return options;
}

/// Prints the merges, and the relative divergence and curl and the error of the sum that they
/// leave.
void Merge(const std::string &file, int rt_order, int nd_order, bool anisotropic = false,
           int idle = 0) {
  ParMesh mesh = Ragged(file, anisotropic, idle);
  const bool solid = mesh.Dimension() == 3;
  Field noise(mesh, Name("L2", mesh, 1)), fractions(mesh, Name("L2_T2", mesh, 1), 3);
  Field b(mesh, Name("RT", mesh, rt_order)), e(mesh, Name("ND", mesh, nd_order));
  SetToDerivative(mesh, Name(solid ? "ND" : "H1", mesh, rt_order + 1), new CurlInterpolator, b);
  SetToDerivative(mesh, Name("H1", mesh, nd_order), new GradientInterpolator, e);
  std::unique_ptr<ParComplexGridFunction> wave;  // a rank that never had a dof cannot track one
  if (!idle) {
    wave = std::make_unique<ParComplexGridFunction>(&e.space);
    wave->real() = e.values;
    wave->imag() = e.values;
    wave->SyncAlias();
  }
  double *c = fractions.values.HostReadWrite();
  for (int i = 0; i < fractions.values.Size(); i += 3) {
    c[i] = std::round(c[i]);
    c[i + 1] *= 1 - c[i];
    c[i + 2] = 1 - c[i] - c[i + 1];
  }

  amr_policy::RefinementController amr(noise.values, Budget(mesh));
  amr.Track(b.values, e.values, fractions.values);
  if (wave) amr.Track(*wave);
  const long long merges = amr.Adapt().coarsened;

  ConstantCoefficient zero(0.0);
  Vector origin(solid ? 3 : 1);
  origin = 0.0;
  VectorConstantCoefficient zeros(origin);
  Vector nowhere(mesh.SpaceDimension());
  nowhere = 0.0;
  VectorConstantCoefficient none(nowhere);
  const ParGridFunction &edges = wave ? wave->imag() : e.values;
  const double divergence = b.values.ComputeDivError(&zero) / b.values.ComputeL2Error(none);
  const double curl = edges.ComputeCurlError(&zeros) / edges.ComputeL2Error(none);
  double sum = 0;
  c = fractions.values.HostReadWrite();
  for (int i = 0; i < fractions.values.Size(); i += 3) {
    sum += std::abs(c[i] + c[i + 1] + c[i + 2] - 1);
  }
  MPI_Allreduce(MPI_IN_PLACE, &sum, 1, MPI_DOUBLE, MPI_MAX, MPI_COMM_WORLD);
  if (Mpi::Root())
    std::cout << "merged " << merges << " " << divergence << " " << curl << " " << sum << "\n";
}

/// Prints what the controller does with a field of this collection, when it would like to merge.
void Try(ParMesh mesh, const std::string &name) {
  std::string outcome;
  Field noise(mesh, Name("L2", mesh, 1)), field(mesh, name);
  try {
    amr_policy::RefinementController amr(noise.values, Budget(mesh));
    amr.Track(field.values);
    outcome = amr.Adapt().coarsened ? "merges" : "stays";
  } catch (const std::exception &) {
    outcome = "refused";
  }
  if (Mpi::Root()) std::cout << "tried " << name << " " << outcome << "\n";
}

/// The first `count` of its elements are split, at `scale`.
ParMesh Split(Mesh mesh, int count, double scale = 0.5) {
  mesh.EnsureNCMesh(true);
  Array<Refinement> splits;
  for (int e = 0; e < count; e++) splits.Append(Refinement(e, 3, scale));
  mesh.GeneralRefinement(splits);
  return ParMesh(MPI_COMM_WORLD, mesh);
}

}  // namespace

int main(int argc, char **argv) {
  Mpi::Init(argc, argv);
  Hypre::Init();
  const Device device(argv[2]);
  const std::string data = std::string(argv[1]) + "/";
  Merge(data + "star-mixed-p2.mesh", 2, 2);
  Merge(data + "inline-quad.mesh", 0, 3, true);
  Merge(data + "fichera.mesh", 1, 2);
  Merge(data + "fichera-mixed-p2.mesh", 1, 1);
  Merge(data + "beam-tet.mesh", 2, 1, false, Mpi::WorldSize() > 1);

  const auto square = [](Element::Type type) { return Mesh::MakeCartesian2D(4, 4, type); };
  for (const char *name : {"H1Ser_2D_P2", "ND_R2D_2D_P1", "RT0_2D", "GaussLinearDiscont2D"}) {
    Try(Split(square(Element::QUADRILATERAL), 16), name);
  }
  Try(Split(square(Element::TRIANGLE), 32), "RT2_2D");
  Try(Split(square(Element::QUADRILATERAL), 16, 0.25), "H1_2D_P1");
  Try(Split(square(Element::QUADRILATERAL), 1, 0.25), "H1_2D_P2");
}
