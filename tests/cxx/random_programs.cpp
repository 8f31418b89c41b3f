// Seeded random programs on a ParMesh, which keep their data on a device.
//
//   random_programs DEVICE FIRST_SEED END_SEED
//
// Each has a moving bump, for the controller to follow, and a few passengers: fields, vectors and
// forms whose right values are known on every mesh. A "solver step" scales them on the device, a
// call to the controller follows, and then every view of them must be right on both sides.
// With VERBOSE set, each step is printed.

#include <algorithm>
#include <amr_policy.hpp>
#include <cstdio>
#include <map>
#include <random>
#include <string>

namespace {

using mfem::Vector;
using Space = mfem::ParFiniteElementSpace;
using Field = mfem::ParGridFunction;

std::string story;                 // what the present program has done, for a failure's message
std::map<std::string, int> tally;  // how often each thing was done in all programs

void Note(const std::string &what) {
  story += ", " + what;
  tally[what]++;
  if (mfem::Mpi::Root() && std::getenv("VERBOSE")) std::fprintf(stderr, "%s\n", story.c_str());
}

void Require(bool holds, const std::string &what) {
  if (holds) return;
  std::fprintf(stderr, "%s on rank %d after %s\n", what.c_str(), mfem::Mpi::WorldRank(),
               story.c_str());
  MPI_Abort(MPI_COMM_WORLD, 1);
}

double Sum(double mine) {
  MPI_Allreduce(MPI_IN_PLACE, &mine, 1, MPI_DOUBLE, MPI_SUM, MPI_COMM_WORLD);
  return mine;
}

/// Its integral over the unit square or cube is 2.5 + component.
double Plane(const Vector &x, int component) { return 1 + component + x[0] + 2 * x[1]; }

class Program {
 public:
  explicit Program(int seed) : random_(seed) {
    story = "seed " + std::to_string(seed);
    MakeMesh();
    MakeController();
    for (int count = 0; count < 3; count++) AddPassenger();
  }

  ~Program() {
    while (!kept_.empty()) kept_.pop_back();
  }

  void Run() {
    for (int round = 0; round < 4; round++) {
      for (double &x : centre_) x = 0.15 + 0.07 * Below(11);
      Project();
      scale_ *= -1.5;
      for (const auto &step : steps_) step(-1.5);
      Call(0.1 * round);
      for (const auto &check : checks_) check();
    }
  }

 private:
  /// The same on every rank and with every standard library.
  int Below(int count) { return static_cast<int>(random_() % count); }

  std::string OneOf(const std::vector<std::string> &choices) {
    const std::string &chosen = choices[Below(static_cast<int>(choices.size()))];
    Note(chosen);
    return chosen;
  }

  template <class T, class... Arguments>
  T &Make(Arguments &&...arguments) {
    const auto made = std::make_shared<T>(std::forward<Arguments>(arguments)...);
    kept_.push_back(made);
    return *made;
  }

  void MakeMesh() {
    using mfem::Element, mfem::Mesh;
    const std::string kind = OneOf({"quads", "quads", "hexes", "triangles", "bisected triangles"});
    tensor_ = kind == "quads" || kind == "hexes";
    Mesh whole = kind == "hexes" ? Mesh::MakeCartesian3D(3, 2, 2, Element::HEXAHEDRON)
                 : tensor_       ? Mesh::MakeCartesian2D(5, 4, Element::QUADRILATERAL)
                                 : Mesh::MakeCartesian2D(4, 3, Element::TRIANGLE);
    dim_ = whole.Dimension();
    if (OneOf({"vertices", "nodes"}) == "nodes") whole.SetCurvature(2);
    if (kind != "bisected triangles") whole.EnsureNCMesh(true);
    std::vector<int> owners(whole.GetNE(), mfem::Mpi::WorldSize() - 1);
    all_have_dofs_ = OneOf({"even", "even", "even", "one rank has all"}) == "even";
    mesh_ = &Make<mfem::ParMesh>(MPI_COMM_WORLD, whole, all_have_dofs_ ? nullptr : owners.data());
  }

  Space &MakeSpace(const std::string &family, int order, int vdim = 1) {
    const std::string name = family + "_" + std::to_string(dim_) + "D_P" + std::to_string(order);
    const std::shared_ptr<mfem::FiniteElementCollection> collection(
        mfem::FiniteElementCollection::New(name.c_str()));
    kept_.push_back(collection);
    return Make<Space>(mesh_, collection.get(), vdim, Below(2));
  }

  Space &AnySpace() { return MakeSpace(Below(2) ? "H1" : "L2", 2, 1 + Below(2)); }

  void MakeController() {
    amr_policy::Options options;
    options.max_elements = dim_ == 2 ? 90 : 70;
    options.max_depth = 2;
    options.nc_limit = Below(2);
    options.interval = 0.05;
    options.rebalance = mesh_->Nonconforming() && OneOf({"rebalance", "no rebalance"})[0] == 'r';
    if (Below(3) == 0) options.weight = Make<mfem::ConstantCoefficient>(2.0);
    Space &space = MakeSpace(Below(2) ? "H1" : "L2", 2);
    u_ = &Make<Field>(&space);
    *u_ = 0.0;
    amr_ = &Make<amr_policy::RefinementController>(*u_, options);
  }

  void Project() {
    mfem::FunctionCoefficient bump([&](const Vector &x) {
      double square = 0;
      for (int i = 0; i < dim_; i++) square += (x[i] - centre_[i]) * (x[i] - centre_[i]);
      return std::exp(-40 * square);
    });
    u_->HostWrite();
    u_->ProjectCoefficient(bump);
    Vector true_dofs;
    u_->GetTrueDofs(true_dofs);
    u_->SetFromTrueDofs(true_dofs);
    *u_ *= 2.0;
  }

  void Call(double t) {
    const std::string call = OneOf({"Adapt", "Adapt ahead", "Step", "Fit", "Score and Mark"});
    amr_policy::AdaptResult result;
    if (call == "Adapt") result = amr_->Adapt();
    if (call == "Step") result = amr_->Step(t);
    if (call == "Fit") result = amr_->Fit([&] { Project(); });
    if (call == "Adapt ahead") {
      Space space(mesh_, u_->FESpace()->FEColl(), dim_);
      Field velocity(&space);
      velocity = 0.5;
      result = amr_->Adapt(velocity, 0.1);
    }
    if (call == "Score and Mark") {
      Require(Sum(amr_->Score().Sum()) > 0, "no scores");
      Require(Sum(amr_->Mark(3).Size()) <= 3, "too many marks");
    }
    if (result.refined) Note("refined");
    if (result.coarsened) Note("coarsened");
  }

  /// The dofs, or the true dofs, that a passenger in this space must have now.
  Vector Wanted(Space &space, bool true_dofs = false) const {
    Field field(&space);
    const char family = space.FEColl()->Name()[0];
    const bool mapped = family == 'N' || family == 'R';  // the lowest ND holds only constants
    const int count = mapped ? dim_ : space.GetVDim();
    mfem::VectorFunctionCoefficient planes(count, [&](const Vector &x, Vector &out) {
      for (int c = 0; c < count; c++) out[c] = scale_ * (mapped ? 1 + c : Plane(x, c));
    });
    field.HostWrite();
    field.ProjectCoefficient(planes);
    Vector result(true_dofs ? space.GetTrueVSize() : space.GetVSize());
    if (true_dofs) {
      field.GetTrueDofs(result);
    } else {
      result = field;
    }
    result.HostReadWrite();
    return result;
  }

  /// Read as a kernel would and as the host would, without any synchronising by the program.
  void Compare(const Vector &got, const Vector &wanted, const std::string &what,
               bool may_move = true) {
    Require(got.Size() == wanted.Size(), what + " has the wrong size");
    const bool device_first = Below(2);
    for (const bool on_device : {device_first, !device_first}) {
      const double *values = got.Read(on_device && may_move), *right = wanted.HostRead();
      for (int i = 0; i < got.Size(); i++) {  // the debug device's memory can be read here
        Require(std::abs(values[i] - right[i]) < 1e-9,
                what + " is wrong on the " + (on_device ? "device" : "host"));
      }
    }
  }

  static void Scale(Vector &vector, double factor, bool on_device = true) {
    vector.UseDevice(on_device);
    vector *= factor;
  }

  void AddPassenger() {
    std::vector<std::string> kinds = {"field", "ND or RT", "true dofs", "hypre", "quadrature"};
    if (tensor_) kinds.insert(kinds.end(), 2, "partial assembly");
    if (all_have_dofs_) {  // or the layout of a vector cannot be read
      kinds.insert(kinds.end(), {"complex", "blocks", "MakeTRef blocks", "blocks of true dofs"});
    }
    const std::string kind = OneOf(kinds);
    if (kind == "field") AddField(AnySpace());
    if (kind == "ND or RT") AddField(MakeSpace(Below(2) ? "ND" : "RT", 1));
    if (kind == "true dofs" || kind == "hypre") AddTrueDofs(kind == "hypre");
    if (kind == "quadrature") AddQuadrature();
    if (kind == "partial assembly") AddPartialAssembly();
    if (kind == "complex") AddComplex();
    if (kind.find("blocks") != std::string::npos) AddBlocks(kind);
  }

  Field &AddField(Space &space) {
    Field &field = Make<Field>(&space);
    field.Set(1.0, Wanted(space));
    amr_->Track(field);
    steps_.push_back([&](double factor) { Scale(field, factor); });
    checks_.push_back([&] { Compare(field, Wanted(space), "a field"); });
    return field;
  }

  void AddTrueDofs(bool hypre) {
    Space &space = AnySpace();
    Field &field = Make<Field>(&space);
    field = 0.0;
    Vector &x = hypre ? Make<mfem::HypreParVector>(&space) : Make<Vector>(space.GetTrueVSize());
    std::copy_n(Wanted(space, true).HostRead(), x.Size(), x.HostWrite());
    amr_->TrackTrueDofs(x, field);
    // The debug device cannot protect hypre's memory without its neighbours', so that stays put.
    steps_.push_back([&, hypre](double factor) { Scale(x, factor, !hypre); });
    checks_.push_back([&, hypre] { Compare(x, Wanted(space, true), "true dofs", !hypre); });
  }

  void AddQuadrature() {
    auto &data = Make<mfem::QuadratureFunction>(Make<mfem::QuadratureSpace>(mesh_, 3));
    const auto wanted = [&] {
      mfem::QuadratureFunction result(*data.GetSpace());
      mfem::FunctionCoefficient plane([&](const Vector &x) { return scale_ * Plane(x, 0); });
      plane.Project(result);
      return Vector(static_cast<const Vector &>(result));
    };
    data.Set(1.0, wanted());
    amr_->Track(data);
    steps_.push_back([&](double factor) { Scale(data, factor); });
    checks_.push_back([&, wanted] { Compare(data, wanted(), "a QuadratureFunction"); });
  }

  void AddPartialAssembly() {
    Space &space = MakeSpace("H1", 2);
    Field &field = AddField(space);
    auto &mass = Make<mfem::ParBilinearForm>(&space);
    mass.SetAssemblyLevel(mfem::AssemblyLevel::PARTIAL);
    mass.AddDomainIntegrator(new mfem::MassIntegrator);
    const auto check = [&] {
      mass.Assemble();
      Vector product(space.GetVSize());
      product.UseDevice(true);
      mass.Mult(field, product);
      Require(std::abs(Sum(product.Sum()) - 2.5 * scale_) < 1e-9, "the mass is wrong");
    };
    check();
    amr_->Track(mass);
    checks_.push_back(check);
  }

  void AddComplex() {
    Space &space = AnySpace();
    auto &field = Make<mfem::ParComplexGridFunction>(&space);
    field.real().Set(1.0, Wanted(space));
    field.imag().Set(-1.0, Wanted(space));
    field.SyncAlias();
    amr_->Track(field);
    steps_.push_back([&](double factor) {
      Scale(field, factor);
      field.Sync();
    });
    checks_.push_back([&] {
      const Vector real = Wanted(space);
      Vector imaginary = Wanted(space);
      imaginary.Neg();
      CompareParts(field, {&field.real(), &field.imag()}, {real, imaginary}, "a complex field");
    });
  }

  void AddBlocks(const std::string &kind) {
    const bool true_dofs = kind != "blocks";
    const std::vector<Space *> spaces = {&AnySpace(), &AnySpace()};
    auto &offsets = Make<mfem::Array<int>>();
    offsets.Append(0);
    for (Space *space : spaces) offsets.Append(offsets.Last() + Wanted(*space, true_dofs).Size());
    auto &blocks = Make<mfem::BlockVector>(offsets);
    blocks.UseDevice(true);
    for (int k = 0; k < 2; k++) blocks.GetBlock(k).Set(1.0, Wanted(*spaces[k], true_dofs));
    blocks.SyncFromBlocks();

    std::vector<Field *> fields;
    for (int k = 0; k < 2; k++) {
      Field &field = *fields.emplace_back(&Make<Field>(spaces[k]));
      field = 0.0;
      if (kind == "blocks") field.MakeRef(spaces[k], blocks, offsets[k]);
      if (kind == "MakeTRef blocks") field.MakeTRef(spaces[k], blocks, offsets[k]);
    }
    if (kind == "blocks of true dofs") {
      amr_->TrackTrueDofs(blocks, {*fields[0], *fields[1]});
    } else {
      amr_->Track(blocks, *fields[0], *fields[1]);
    }

    const auto views = [&blocks, fields, kind] {
      std::vector<Vector *> result = {&blocks.GetBlock(0), &blocks.GetBlock(1)};
      for (Field *field : fields) {
        if (kind == "blocks") result.push_back(field);
        if (kind == "MakeTRef blocks") result.push_back(&field->GetTrueVector());
      }
      return result;
    };
    steps_.push_back([&blocks, views](double factor) {
      Scale(blocks, factor);
      for (Vector *view : views()) view->SyncMemory(blocks);
    });
    checks_.push_back([this, &blocks, spaces, views, true_dofs, kind] {
      const std::vector<Vector> wanted = {Wanted(*spaces[0], true_dofs),
                                          Wanted(*spaces[1], true_dofs)};
      CompareParts(blocks, views(), wanted, kind);
    });
  }

  /// `views` are of the parts in turn, once or several times. MFEM asks the program to synchronise
  /// once it has moved a view or the whole, so only the first that is read goes without.
  void CompareParts(Vector &whole, const std::vector<Vector *> &views,
                    const std::vector<Vector> &parts, const std::string &what) {
    const int first = Below(static_cast<int>(views.size()) + 1) - 1;
    if (first >= 0) {
      Compare(*views[first], parts[first % parts.size()], "a view of " + what);
      views[first]->SyncAliasMemory(whole);
    }
    std::vector<double> joined;
    for (const Vector &part : parts) {
      joined.insert(joined.end(), part.HostRead(), part.HostRead() + part.Size());
    }
    Compare(whole, Vector(joined.data(), static_cast<int>(joined.size())), what);
    for (std::size_t k = 0; k < views.size(); k++) {
      views[k]->SyncMemory(whole);
      Compare(*views[k], parts[k % parts.size()], "a synchronised view of " + what);
    }
  }

  std::mt19937 random_;
  std::vector<std::shared_ptr<void>> kept_;
  mfem::ParMesh *mesh_ = nullptr;
  Field *u_ = nullptr;
  amr_policy::RefinementController *amr_ = nullptr;
  int dim_ = 0;
  bool tensor_ = false, all_have_dofs_ = false;
  double centre_[3] = {}, scale_ = 1;
  std::vector<std::function<void(double)>> steps_;
  std::vector<std::function<void()>> checks_;
};

}  // namespace

int main(int argc, char *argv[]) {
  mfem::Mpi::Init(argc, argv);
  mfem::Hypre::Init();
  const mfem::Device device(argv[1]);
  for (int seed = std::stoi(argv[2]); seed < std::stoi(argv[3]); seed++) {
    try {
      Program(seed).Run();
    } catch (const amr_policy::Error &error) {
      Require(false, error.what());
    }
  }
  for (const auto &[what, count] : tally) {
    if (mfem::Mpi::Root()) std::printf("%s: %d\n", what.c_str(), count);
  }
}
