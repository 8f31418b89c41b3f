// Each method converts its arguments, makes one call into Python, and converts the result.
#pragma once

#include "amr_policy/controller.hpp"
#include "amr_policy/detail/calls.hpp"
#include "amr_policy/detail/conversions.hpp"
#include "amr_policy/detail/streams.hpp"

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

mfem::Vector RefinementController::Errors() {
  return detail::InPython([&] {
    return detail::CopyAs<mfem::Vector, double>(detail::Held(controller_).attr("errors")());
  });
}

void RefinementController::Save(const std::string &path) {
  detail::InPython([&] { detail::Held(controller_).attr("save")(detail::Path(path)); });
}

void RefinementController::Save(std::ostream &stream) {
  detail::InPython([&] { detail::Held(controller_).attr("save")(detail::AsFile(stream)); });
}

void RefinementController::Load(const std::string &path) {
  detail::InPython([&] { detail::Held(controller_).attr("load")(detail::Path(path)); });
}

void RefinementController::Load(std::istream &stream) {
  detail::InPython([&] { detail::Held(controller_).attr("load")(detail::AsFile(stream)); });
}

void RefinementController::Reset() {
  detail::InPython([&] { detail::Held(controller_).attr("Reset")(); });
}

int RefinementController::ApplyImpl(mfem::Mesh &mesh) {
  const bool refined = detail::InPython(
      [&] { return detail::Held(controller_).attr("Apply")(detail::Wrap(&mesh)).cast<bool>(); });
  return refined ? CONTINUE + REFINED : STOP;
}

const mfem::Vector &ErrorEstimator::GetLocalErrors() {
  detail::InPython([&] {
    const pybind11::object &controller = detail::Held(controller_.controller_);
    const auto version = controller.attr("version")().cast<long long>();
    if (version_ == version) return;
    const pybind11::object errors = controller.attr("errors")();
    total_ = controller.attr("total")(errors).cast<double>();
    errors_ = detail::CopyAs<mfem::Vector, double>(errors);
    version_ = version;
  });
  return errors_;
}

}  // namespace amr_policy
