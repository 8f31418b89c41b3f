// The controller's interface. It needs only MFEM's headers.
#pragma once

#include <functional>
#include <iosfwd>
#include <limits>
#include <memory>
#include <mfem.hpp>
#include <optional>
#include <stdexcept>
#include <string>
#include <tuple>
#include <vector>

#include "amr_policy/arguments.hpp"
#include "amr_policy/options.hpp"

#ifdef AMR_POLICY_SEPARATE
#define AMR_POLICY_INLINE
#else
#define AMR_POLICY_INLINE inline
#endif

namespace amr_policy {

/// A refusal. It names the cause and the remedy, and is thrown on all ranks before any change.
struct Error : std::runtime_error {
  using std::runtime_error::runtime_error;
};

/// What a call did, summed over all ranks. It is true if the mesh changed.
struct AdaptResult {
  long long refined = 0;    ///< elements marked and split, without those that they forced
  long long coarsened = 0;  ///< families of siblings merged
  long long elements = 0;   ///< in the mesh now
  std::string reason;       ///< why it stopped, such as "max_elements" or "tolerance"
  double smallest = 0;      ///< the size of the smallest element, for the time step
  /// The estimated error of the field, or of the output, when it was last looked at: before any
  /// change. NaN for a policy that only ranks elements.
  double error = std::numeric_limits<double>::quiet_NaN();
  long long dofs = 0;        ///< true dofs of the observed spaces now
  std::string trigger = {};  ///< why Step() remeshed now, in a word

  explicit operator bool() const { return refined > 0 || coarsened > 0; }

  /// A structured binding takes the first five members, however many follow.
  template <std::size_t I>
  auto &get() {
    return std::get<I>(std::tie(refined, coarsened, elements, reason, smallest));
  }
  template <std::size_t I>
  const auto &get() const {
    return const_cast<AdaptResult *>(this)->get<I>();
  }
};

/// Adapts the mesh of a field with a learned policy.
///
/// The mesh and all that is observed or tracked must be alive during every call. On a ParMesh
/// every call is collective.
///
/// As an mfem::MeshOperator it stands in for mfem::ThresholdRefiner: Apply(mesh) refines once and
/// leaves the updates to the caller, and Stop() is true once nothing more is refined.
class RefinementController : public mfem::MeshOperator {
 public:
  /// In a list of fields, each counts relative to its own range.
  AMR_POLICY_INLINE explicit RefinementController(const Fields &fields,
                                                  const Options &options = {});
  RefinementController(RefinementController &&) = default;
  RefinementController &operator=(RefinementController &&) = default;

  /// Have every remesh also update these fields, spaces, forms, quadrature functions, or vectors
  /// that fields lie in. Fields keep their values; forms must be assembled again.
  template <class... Objects>
  void Track(Objects &...objects) {
    TrackAll({Trackable(&objects)...});
  }

  /// `x` holds the state: the fields are set from it before a look, and it from them after a
  /// change.
  AMR_POLICY_INLINE void TrackTrueDofs(mfem::Vector &x, const Fields &of);

  /// Call `project`, which sets the fields on the present mesh, and adapt, until the mesh settles.
  AMR_POLICY_INLINE AdaptResult Fit(const std::function<void()> &project);

  /// Call before every solver step. It remeshes when that pays: then rebuild your operators.
  /// Without a velocity or a wave speed, the motion is read from the field's own change.
  AMR_POLICY_INLINE AdaptResult Step(double t, const Velocity &velocity = {},
                                     double wave_speed = 0);

  /// Remesh now. `horizon` is the simulated time until the next call.
  AMR_POLICY_INLINE AdaptResult Adapt(const Velocity &velocity = {},
                                      std::optional<double> horizon = {}, double wave_speed = 0);

  /// This rank's share of the k elements to refine first, best first. Changes nothing.
  AMR_POLICY_INLINE mfem::Array<int> Mark(long long k, const Velocity &velocity = {},
                                          std::optional<double> horizon = {},
                                          double wave_speed = 0);

  /// The squared error that refining each element would remove. Changes nothing.
  AMR_POLICY_INLINE mfem::Vector Score(const Velocity &velocity = {},
                                       std::optional<double> horizon = {}, double wave_speed = 0);

  /// Each element's estimated error, in `norm` and with the weight. Changes nothing.
  ///
  /// Their Euclidean norm over all ranks is the error of the whole mesh. With an adjoint they are
  /// the elements' parts of the error in the output, and their sum is the whole.
  AMR_POLICY_INLINE mfem::Vector Errors();

  /// Write what the controller remembers, atomically. The run is not changed.
  ///
  /// You save the mesh and the fields yourself, at the same moment and with 17 digits. All ranks
  /// give the same path, or each its own.
  AMR_POLICY_INLINE void Save(const std::string &path);

  /// Write it to a binary stream, which may hold other data too. Each rank writes its own part.
  AMR_POLICY_INLINE void Save(std::ostream &stream);

  /// Go on from a Save(), on the mesh and the fields that were saved with it.
  ///
  /// Read the mesh with `refine = 0` and `fix_orientation = false`, make the controller with the
  /// same options, and track the same objects first. The budget and `end` may differ.
  AMR_POLICY_INLINE void Load(const std::string &path);

  /// Go on from a Save() to a stream. It reads no more than was written.
  AMR_POLICY_INLINE void Load(std::istream &stream);

  /// Forget earlier calls. As in MFEM, Stop() and Refined() change only with the next Apply().
  AMR_POLICY_INLINE void Reset() override;

 protected:
  AMR_POLICY_INLINE int ApplyImpl(mfem::Mesh &mesh) override;

 private:
  friend class ErrorEstimator;

  AMR_POLICY_INLINE void TrackAll(const std::vector<Trackable> &objects);

  std::shared_ptr<void> controller_;  // the Python object
};

/// The controller's estimate of the error, for mfem::ThresholdRefiner or your own marking.
///
/// Like MFEM's estimators it keeps its result until the mesh changes or you call Reset(). After a
/// change of the mesh, update the field and the adjoint. On a ParMesh, GetLocalErrors() is
/// collective whenever it computes.
class ErrorEstimator : public mfem::ErrorEstimator {
 public:
  /// The options that count are `policy`, `norm`, `components`, `weight`, `adjoint` and `threads`.
  explicit ErrorEstimator(const Fields &fields, const Options &options = {})
      : controller_(fields, options) {}

  /// As RefinementController::Errors().
  AMR_POLICY_INLINE const mfem::Vector &GetLocalErrors() override;

  /// The error of the whole mesh on all ranks, or of the output, from the last GetLocalErrors().
  double GetTotalError() const override { return total_; }

  /// Have GetLocalErrors() compute anew, as it must once the field has changed on the same mesh.
  void Reset() override { version_.reset(); }

 private:
  RefinementController controller_;
  mfem::Vector errors_;
  double total_ = 0;
  std::optional<long long> version_;  // of the mesh that they are for
};

}  // namespace amr_policy

template <>
struct std::tuple_size<amr_policy::AdaptResult> : std::integral_constant<std::size_t, 5> {};

template <std::size_t I>
struct std::tuple_element<I, amr_policy::AdaptResult>
    : std::tuple_element<I, std::tuple<long long, long long, long long, std::string, double>> {};
