// The controller's options. They have the names, defaults and checks of the Python class.
#pragma once

#include <functional>
#include <initializer_list>
#include <map>
#include <mfem.hpp>
#include <optional>
#include <string>
#include <type_traits>
#include <utility>
#include <variant>
#include <vector>

static_assert(MFEM_VERSION >= 40800, "amr_policy needs MFEM 4.8 or later");
static_assert(std::is_same_v<mfem::real_t, double>, "amr_policy needs MFEM in double precision");

namespace amr_policy {

/// A number, one for each element attribute, a Coefficient, a GridFunction, or a function of an
/// element's centre.
struct ByRegion {
  using ByAttribute = std::map<int, double>;
  using Function = std::function<double(const mfem::Vector &)>;

  ByRegion() = default;
  ByRegion(double number) : value(number) {}
  ByRegion(ByAttribute numbers) : value(std::move(numbers)) {}
  ByRegion(std::initializer_list<ByAttribute::value_type> numbers) : value(ByAttribute(numbers)) {}
  /// The coefficient must outlive the controller.
  ByRegion(mfem::Coefficient &coefficient) : value(&coefficient) {}
  /// A scalar field on the controller's mesh. It must outlive the controller too.
  ByRegion(const mfem::GridFunction &field) : value(&field) {}
  template <class F,
            class = std::enable_if_t<std::is_invocable_r_v<double, F, const mfem::Vector &>>>
  ByRegion(F function) : value(Function(std::move(function))) {}

  std::variant<std::monostate, double, ByAttribute, mfem::Coefficient *, const mfem::GridFunction *,
               Function>
      value;
};

struct Options {
  /// A shipped name or the path of an .onnx file.
  std::string policy = "default";
  /// Adapt() and Apply() refine this many elements, or this share of them, once. With no option
  /// for the size at all, a tenth.
  std::optional<long long> k;
  std::optional<double> fraction;
  /// Adapt() makes the smallest mesh whose predicted error, in `norm`, is below this.
  std::optional<double> tolerance;
  /// A cap in any mode. Alone, Adapt() makes the best mesh within it.
  std::optional<long long> max_elements;
  /// Elements are refined to the one, and not beyond the other.
  ByRegion min_depth = 0, max_depth;
  /// A factor on each element's squared error.
  ByRegion weight;
  /// Whether quads and hexes may be split along some axes only. The depths then limit each axis.
  bool anisotropic = false;
  /// MFEM's limit on the level of hanging nodes; 0 for none.
  int nc_limit = 0;
  /// "l2", or "h1" for the error of the gradient, curl or divergence.
  std::string norm = "l2";
  /// For each observed field, the components that count. Empty means all.
  std::vector<std::vector<int>> components;
  /// For the kernels and the network.
  int threads = 1;
  /// Whether a nonconforming ParMesh is rebalanced after it has changed.
  bool rebalance = false;
  /// What a remesh and your rebuild cost, in solver steps. Step() weighs it.
  double remesh_cost = 40;
  /// The simulated time between the remeshes of Step(), if it is not to choose.
  std::optional<double> interval;
#ifdef MFEM_USE_MPI
  /// Ranks that each have a serial mesh, and share k and budgets. A ParMesh brings its own.
  MPI_Comm comm = MPI_COMM_NULL;
#endif
};

}  // namespace amr_policy
