// Each method converts its arguments, makes one call into Python, and converts the result.
#pragma once

#include "amr_policy/controller.hpp"
#include "amr_policy/detail/calls.hpp"
#include "amr_policy/detail/conversions.hpp"

namespace amr_policy {

RefinementController::RefinementController(const Fields &fields, const Options &options) {
  controller_ = detail::InPython([&] {
    const pybind11::module_ &package = detail::Package(), &library = detail::Library();
    return detail::Hold(package.attr("CxxController")(library, detail::ToPython(fields),
                                                      **detail::ToPython(options, fields.is_list)));
  });
}

void RefinementController::TrackAll(const std::vector<Trackable> &objects) {
  detail::InPython([&] {
    pybind11::list wrapped;
    for (const Trackable &object : objects) {
      wrapped.append(std::visit([](auto *pointer) { return detail::Wrap(pointer); }, object));
    }
    detail::Held(controller_).attr("track")(*wrapped);
  });
}

void RefinementController::TrackTrueDofs(mfem::Vector &x, const Fields &of) {
  detail::InPython([&] {
    detail::Held(controller_)
        .attr("track")(detail::Wrap(&x), pybind11::arg("true_dofs_of") = detail::ToPython(of));
  });
}

AdaptResult RefinementController::Fit(const std::function<void()> &project) {
  return detail::InPython([&] {
    const pybind11::cpp_function callback([&project] { detail::InProgram(project); });
    return detail::ToResult(detail::Held(controller_).attr("fit")(callback));
  });
}

AdaptResult RefinementController::Step(double t, const Velocity &velocity, double wave_speed) {
  return detail::InPython([&] {
    const auto step = detail::Held(controller_).attr("step");
    return detail::ToResult(
        step(t, detail::ToPython(velocity), pybind11::arg("wave_speed") = wave_speed));
  });
}

AdaptResult RefinementController::Adapt(const Velocity &velocity, std::optional<double> horizon,
                                        double wave_speed) {
  return detail::InPython([&] {
    const auto adapt = detail::Held(controller_).attr("adapt");
    return detail::ToResult(adapt(**detail::Ahead(velocity, horizon, wave_speed)));
  });
}

mfem::Array<int> RefinementController::Mark(long long k, const Velocity &velocity,
                                            std::optional<double> horizon, double wave_speed) {
  return detail::InPython([&] {
    const auto mark = detail::Held(controller_).attr("mark");
    return detail::CopyAs<mfem::Array<int>, int>(
        mark(k, **detail::Ahead(velocity, horizon, wave_speed)));
  });
}

mfem::Vector RefinementController::Score(const Velocity &velocity, std::optional<double> horizon,
                                         double wave_speed) {
  return detail::InPython([&] {
    const auto score = detail::Held(controller_).attr("score");
    return detail::CopyAs<mfem::Vector, double>(
        score(**detail::Ahead(velocity, horizon, wave_speed)));
  });
}

void RefinementController::Reset() {
  detail::InPython([&] { detail::Held(controller_).attr("Reset")(); });
}

int RefinementController::ApplyImpl(mfem::Mesh &mesh) {
  const bool refined = detail::InPython(
      [&] { return detail::Held(controller_).attr("Apply")(detail::Wrap(&mesh)).cast<bool>(); });
  return refined ? CONTINUE + REFINED : STOP;
}

}  // namespace amr_policy
