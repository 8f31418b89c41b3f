// The controller's interface. It needs only MFEM's headers.
#pragma once

#include <functional>
#include <memory>
#include <mfem.hpp>
#include <optional>
#include <stdexcept>
#include <string>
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

  explicit operator bool() const { return refined > 0 || coarsened > 0; }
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

  /// Forget earlier calls. As in MFEM, Stop() and Refined() change only with the next Apply().
  AMR_POLICY_INLINE void Reset() override;

 protected:
  AMR_POLICY_INLINE int ApplyImpl(mfem::Mesh &mesh) override;

 private:
  AMR_POLICY_INLINE void TrackAll(const std::vector<Trackable> &objects);

  std::shared_ptr<void> controller_;  // the Python object
};

}  // namespace amr_policy
