// Writes parallel_runs.tar.xz: one field, saved in every way that a parallel MFEM code has.
//
//   mpicxx -std=c++17 make_parallel_runs.cpp <a parallel MFEM's flags> -o make_parallel_runs
//   mkdir runs && cd runs
//   mpirun -n 3 ../make_parallel_runs hanging DATA/inline-quad.mesh H1 2
//   mpirun -n 3 ../make_parallel_runs periodic DATA/periodic-square.mesh L2 1
//   mpirun -n 2 ../make_parallel_runs tets DATA/beam-tet.mesh ND 0
//   tar cJf ../parallel_runs.tar.xz hanging periodic tets
//
// DATA is MFEM's data folder. The last argument is the number of nonconforming refinements.

#include <filesystem>
#include <fstream>
#include <memory>
#include <sstream>

#include "mfem.hpp"

using namespace mfem;

double front(const Vector &x) {
  const double y = x.Size() > 1 ? x(1) : 0, z = x.Size() > 2 ? x(2) : 0;
  return std::tanh(3 * (x(0) + 0.37 * y * y - 0.61)) + std::sin(x(0) * y + z);
}

void project(GridFunction &u) {
  FunctionCoefficient scalar(front);
  VectorFunctionCoefficient vector(u.VectorDim(), [](const Vector &x, Vector &v) {
    for (int i = 0; i < v.Size(); i++) v(i) = std::sin(front(x) + i);
  });
  u.VectorDim() == 1 ? u.ProjectCoefficient(scalar) : u.ProjectCoefficient(vector);
}

// By position, so that the serial and the parallel mesh stay alike.
void refine(Mesh &mesh) {
  Array<int> marks;
  Vector x;
  for (int e = 0; e < mesh.GetNE(); e++) {
    mesh.GetElementCenter(e, x);
    if (std::sin(97 * front(x)) > 0.6) marks.Append(e);
  }
  mesh.GeneralRefinement(marks, 1);
}

std::ofstream open(const std::string &name) {
  std::ofstream file(name);
  file.precision(16);
  return file;
}

// What `glvis -save` keeps of a parallel stream: the parts side by side, labelled by rank.
void save_as_glvis(int ranks) {
  std::vector<Mesh *> meshes;
  std::vector<GridFunction *> fields;
  for (int rank = 0; rank < ranks; rank++) {
    std::ifstream mesh_file(MakeParFilename("mesh.", rank)), file(MakeParFilename("sol.", rank));
    Mesh *mesh = meshes.emplace_back(new Mesh(mesh_file, 1, 0, false));
    for (int e = 0; e < mesh->GetNE(); e++) mesh->SetAttribute(e, rank + 1);
    for (int b = 0; b < mesh->GetNBE(); b++) mesh->SetBdrAttribute(b, rank + 1);
    fields.push_back(new GridFunction(mesh, file));
  }
  Mesh joined(meshes.data(), ranks);
  open("glvis-saved.0001") << "solution\n" << joined << GridFunction(&joined, fields.data(), ranks);
}

int main(int argc, char **argv) {
  Mpi::Init(argc, argv);
  const int rank = Mpi::WorldRank(), ranks = Mpi::WorldSize(), levels = std::stoi(argv[4]);
  const std::string family = argv[3];
  Mesh serial(argv[2], 1, 1);
  std::filesystem::create_directories(argv[1]);
  std::filesystem::current_path(argv[1]);

  if (levels > 0) serial.EnsureNCMesh(true);
  ParMesh mesh(MPI_COMM_WORLD, serial);
  for (int level = 0; level < levels; level++) {
    refine(serial);
    refine(mesh);
    mesh.Rebalance();
  }
  const std::string name = family + "_" + std::to_string(mesh.Dimension()) + "D_P2";
  std::unique_ptr<FiniteElementCollection> fec(FiniteElementCollection::New(name.c_str()));
  ParFiniteElementSpace space(&mesh, fec.get());
  ParGridFunction u(&space);
  project(u);

  mesh.Save("mesh");
  u.Save("sol");
  {
    auto tree = open(MakeParFilename("pmesh.", rank));
    mesh.ParPrint(tree);
    open(MakeParFilename("stream.", rank)) << "parallel " << ranks << " " << rank << "\nsolution\n"
                                           << mesh << u << "keys R\n";
  }
  for (int format : {DataCollection::SERIAL_FORMAT, DataCollection::PARALLEL_FORMAT}) {
    VisItDataCollection output(format == DataCollection::SERIAL_FORMAT ? "visit" : "pvisit", &mesh);
    output.SetFormat(format);
    output.SetPrecision(16);
    output.RegisterField("u", &u);
    output.Save();
  }
  mesh.SaveAsOne("one.mesh");
  u.SaveAsOne("one.gf");

  MPI_Barrier(MPI_COMM_WORLD);
  if (rank == 0) {
    save_as_glvis(ranks);
    FiniteElementSpace serial_space(&serial, fec.get());
    GridFunction v(&serial_space);
    project(v);
    serial.Save("serial.mesh");
    v.Save("serial.gf");
  }
}
