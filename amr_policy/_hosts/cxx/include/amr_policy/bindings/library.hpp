// The part of the program's own MFEM that the controller uses, as a Python module.
//
// Names in CamelCase are MFEM's and behave as in PyMFEM, so one host serves both. Those in
// snake_case reach what MFEM has no accessor for. Nothing here decides anything.
#pragma once

#include <string>

#include "amr_policy/bindings/elements.hpp"
#include "amr_policy/bindings/forms.hpp"
#include "amr_policy/bindings/mesh.hpp"
#include "amr_policy/bindings/quadrature.hpp"

#ifdef MFEM_USE_MPI
#include "amr_policy/bindings/parallel.hpp"
#endif

namespace amr_policy::detail {

inline py::module_ MakeLibrary() {
  py::module_ library = py::module_::import("types").attr("ModuleType")("program");
  library.def("warn", [](const std::string &message) {
    mfem::err << "amr_policy: warning: " + message + "\n" << std::flush;
  });
  BindArrays(library);
  BindPoints(library);
  BindElements(library);
  BindTree(library);
  BindMesh(library);
  BindSpaces(library);
  BindCoefficients(library);
  BindFields(library);
  BindQuadrature(library);
  BindForms(library);
#ifdef MFEM_USE_MPI
  BindCommunicator(library);
  BindParallelMesh(library);
  BindParallelFields(library);
#endif
  return library;
}

/// The caller holds the GIL.
inline const py::module_ &Library() {
  PYBIND11_CONSTINIT static py::gil_safe_call_once_and_store<py::module_> library;
  return library.call_once_and_store_result(MakeLibrary).get_stored();
}

}  // namespace amr_policy::detail
