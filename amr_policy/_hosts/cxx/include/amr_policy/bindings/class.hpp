// How an MFEM class is shown to Python.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <cstdint>
#include <memory>
#include <mfem.hpp>
#include <type_traits>

namespace amr_policy::detail {

namespace py = pybind11;

template <class Entry>
using Dense = py::array_t<Entry, py::array::c_style | py::array::forcecast>;

inline std::uintptr_t Address(const void *pointer) {
  return reinterpret_cast<std::uintptr_t>(pointer);
}

/// Adds a class to the library. Python owns what it makes or is given by value, and nothing else.
///
/// Functions are lambdas without captures. As plain pointers, all of one signature share their
/// code, which keeps the compilation short.
template <class T, class... Base>
class __attribute__((visibility("hidden"))) Class {
 public:
  // Local to this binary, so that a program may have bindings of its own for MFEM's classes.
  Class(py::module_ &library, const char *name)
      : class_(library, name, py::module_local(), py::dynamic_attr()) {
    if constexpr (sizeof...(Base) == 0) {
      class_.attr("amr_policy_library") = library;
      Property("this", [](const T &self) { return Address(&self); });
    }
  }

  template <class... Arguments>
  Class &Constructor() {
    class_.def(py::init<Arguments...>());
    return *this;
  }

  template <class Lambda>
  Class &Factory(Lambda make) {
    class_.def(py::init(+make));
    return *this;
  }

  template <class Lambda>
  Class &Method(const char *name, Lambda function) {
    class_.def(name, +function, py::return_value_policy::reference);
    return *this;
  }

  template <class Lambda>
  Class &Static(const char *name, Lambda function) {
    class_.def_static(name, +function, py::return_value_policy::reference);
    return *this;
  }

  template <class Lambda>
  Class &Property(const char *name, Lambda function) {
    const py::cpp_function getter(+function, py::return_value_policy::reference);
    class_.attr(name) = py::module_::import("builtins").attr("property")(getter);
    return *this;
  }

  Class &Constant(const char *name, int value) {
    class_.attr(name) = value;
    return *this;
  }

 private:
  py::class_<T, Base...> class_;
};

}  // namespace amr_policy::detail
