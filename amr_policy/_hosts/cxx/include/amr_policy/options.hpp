// The controller's options.
#pragma once

#include <functional>
#include <initializer_list>
#include <limits>
#include <map>
#include <mfem.hpp>
#include <optional>
#include <string>
#include <type_traits>
#include <utility>
#include <variant>
#include <vector>

#include "amr_policy/arguments.hpp"

static_assert(MFEM_VERSION >= 40800, "amr_policy needs MFEM 4.8 or later");
static_assert(std::is_same_v<mfem::real_t, double>, "amr_policy needs MFEM in double precision");

namespace amr_policy {

/// An option that may vary in space: a number, a map from element attribute to number, a
/// Coefficient, a GridFunction, or a function of an element's centre. Only a weight may also be a
/// Vector with one value per element.
struct ByRegion {
  using ByAttribute = std::map<int, double>;
  using Function = std::function<double(const mfem::Vector &)>;

  ByRegion() = default;
  ByRegion(double number) : value(number) {}
  ByRegion(ByAttribute numbers) : value(std::move(numbers)) {}
  ByRegion(std::initializer_list<ByAttribute::value_type> numbers) : value(ByAttribute(numbers)) {}
  /// The coefficient must outlive the controller.
  ByRegion(mfem::Coefficient &coefficient) : value(&coefficient) {}
  /// A scalar field on the controller's mesh. It must outlive the controller.
  ByRegion(const mfem::GridFunction &field) : value(&field) {}
  /// A weight for each element of this rank, which must outlive the controller too. The
  /// controller carries a copy through each remesh, and reads the Vector again if you change it.
  template <class V,
            std::enable_if_t<std::is_same_v<std::remove_const_t<V>, mfem::Vector>, int> = 0>
  /// One weight for each element of this rank. The Vector must outlive the controller, which
  /// transfers a copy to each new mesh and reads the Vector again if you change it.
  ByRegion(V &values) : value(static_cast<const mfem::Vector *>(&values)) {}
  template <class F,
            class = std::enable_if_t<std::is_invocable_r_v<double, F, const mfem::Vector &>>>
  ByRegion(F function) : value(Function(std::move(function))) {}

  std::variant<std::monostate, double, ByAttribute, mfem::Coefficient *, const mfem::GridFunction *,
               Function, const mfem::Vector *>
      value;
};

/// The type of Options::norm: a std::string that also knows whether the program has set it.
///
/// It reads "l2" until it is set. Assigning to it sets it, and so does taking its address, as for
/// mfem::OptionsParser.
class Norm : public std::string {
 public:
  Norm() : std::string("l2") {}
  template <class Text,
            class = std::enable_if_t<std::is_constructible_v<std::string, const Text &>>>
  Norm(const Text &name) : std::string(name), assigned_(true) {}

  std::string *operator&() {
    assigned_ = true;
    return this;
  }

  /// Whether the program has chosen the norm. If not, the controller chooses it.
  bool IsSet() const { return assigned_ || compare("l2") != 0; }

 private:
  bool assigned_ = false;
};

/// As Options::remesh_cost, it has the cost measured by the clock during the run.
inline constexpr double kAuto = std::numeric_limits<double>::lowest();

// Programs may list the members in order, so a new one goes at the end, and has an initialiser.

/// The options of a RefinementController. They have the same names and defaults as in Python.
///
/// Say how much to refine with `k`, `fraction`, `tolerance` or a budget (`max_elements` or
/// `max_dofs`). If you set none of them, `fraction` is 0.1. Under MPI, counts are global.
struct Options {
  /// The trained networks: the name of a shipped policy, or the path of an .onnx file.
  std::string policy = "default";
  /// Each Adapt() or Apply() refines this many elements once, and coarsens none. It cannot be
  /// combined with `fraction` or `tolerance`.
  std::optional<long long> k;
  /// Like `k`, but as a share of the elements, above 0 and at most 1. If `tolerance` is set too,
  /// only Apply() uses the fraction.
  std::optional<double> fraction;
  /// The error to reach, in `norm` and in the field's units. A remesh coarsens and refines towards
  /// the smallest mesh whose estimated error is below it.
  std::optional<double> tolerance;
  /// A budget of elements that refinement never exceeds. Without `k`, `fraction` or `tolerance`, a
  /// remesh coarsens and refines towards the best mesh within the budget.
  std::optional<long long> max_elements;
  /// Every element is refined to at least this depth, which is the number of refinement levels
  /// below its root element.
  ByRegion min_depth = 0;
  /// No element is refined beyond this depth. By default there is no limit.
  ByRegion max_depth;
  /// A factor on each element's squared error, to make some regions matter more.
  ByRegion weight;
  /// Whether quadrilaterals and hexahedra may be refined along only some of their axes. `min_depth`
  /// and `max_depth` then apply to each axis.
  bool anisotropic = false;
  /// The largest level of hanging nodes, as in mfem::Mesh::GeneralRefinement(). 0 means no limit.
  int nc_limit = 0;
  /// The norm of the error: "l2" for the field's values, or "h1" for its gradient (its curl in ND,
  /// its divergence in RT). If you do not set it, "l2" is used. With an `adjoint`, "h1" is used
  /// instead, unless every field is in an L2 space; for a second-order equation in such a space,
  /// set "h1" yourself, or the error of the output is far underestimated.
  Norm norm = {};
  /// For each observed field, the indices of the components whose error counts, as in {{0, 2}}. An
  /// empty list means all components.
  std::vector<std::vector<int>> components;
  /// The number of threads that estimate the errors.
  int threads = 1;
  /// Whether a remesh ends by rebalancing the mesh, which must be a nonconforming ParMesh.
  bool rebalance = false;
  /// How many time steps take as long as one remesh and the reassembly of your operators. The
  /// higher it is, the less often Step() remeshes. With amr_policy::kAuto it is measured by the
  /// clock, so two runs may then differ.
  double remesh_cost = 40;
  /// A fixed simulated time between the remeshes of Step(). By default Step() chooses when to
  /// remesh.
  std::optional<double> interval;
#ifdef MFEM_USE_MPI
  /// A communicator whose ranks each have a serial mesh of their own. `k`, the budget and the
  /// tolerance then apply to all these meshes together. A ParMesh needs none.
  MPI_Comm comm = MPI_COMM_NULL;
#endif
  /// Your solution of the adjoint problem for one output (a quantity of interest), as a field on
  /// the same mesh. For a list of fields, give a list with one adjoint for each. The mesh is then
  /// adapted for that output, and `tolerance` and the estimated errors refer to the output. Every
  /// remesh updates the adjoint too, so it must outlive the controller.
  Fields adjoint = {};
  /// Like `max_elements`, but in true degrees of freedom (true dofs) of the field's space, summed
  /// over a list of fields. If both budgets are set, both hold.
  std::optional<long long> max_dofs = {};
  /// The simulated time at which the run ends, so that Step() does not refine for later times.
  /// While spreading features are still small, it then uses only a part of the budget.
  std::optional<double> end = {};
  /// The path of a CSV file to which rank 0 writes one row per remesh, or "-" for standard output.
  std::string log = {};
  /// Turns on hp-refinement: each element's polynomial order may change too, between 1 and this.
  /// The field's own space becomes a variable-order space, in place. It needs an H1 or L2 space on
  /// a serial mesh, and does not work with Step() or Apply().
  std::optional<int> max_order = {};
};

}  // namespace amr_policy
