// The program's objects as Python sees them: by pointer, and as the nearest class that it knows.
#pragma once

#include "amr_policy/bindings/class.hpp"

#ifdef MFEM_USE_MPI
#define AMR_POLICY_IF_MPI(...) __VA_ARGS__,
#else
#define AMR_POLICY_IF_MPI(...)
#endif

namespace amr_policy::detail {

template <class T>
py::object View(const T *object) {
  return py::cast(object, py::return_value_policy::reference);
}

/// As the first of these classes that it is, which pybind11 would miss for a program's subclass.
template <class First, class... Others, class T>
py::object ViewAs(const T *object) {
  if constexpr (sizeof...(Others) > 0) {
    if (!dynamic_cast<const First *>(object)) return ViewAs<Others...>(object);
  }
  return View(static_cast<const First *>(object));
}

inline py::object Wrap(const mfem::Mesh *mesh) {
  return ViewAs<AMR_POLICY_IF_MPI(mfem::ParMesh) mfem::Mesh>(mesh);
}

inline py::object Wrap(const mfem::FiniteElementSpace *space) {
  return ViewAs<AMR_POLICY_IF_MPI(mfem::ParFiniteElementSpace) mfem::FiniteElementSpace>(space);
}

inline py::object Wrap(const mfem::QuadratureSpaceBase *space) {
  return ViewAs<mfem::QuadratureSpace, mfem::FaceQuadratureSpace, mfem::QuadratureSpaceBase>(space);
}

inline py::object Wrap(const mfem::Vector *vector) {
  return ViewAs<AMR_POLICY_IF_MPI(mfem::ParGridFunction, mfem::ParComplexGridFunction,
                                  mfem::ParComplexLinearForm, mfem::HypreParVector)
                    mfem::GridFunction,
                mfem::ComplexGridFunction, mfem::LinearForm, mfem::ComplexLinearForm,
                mfem::QuadratureFunction, mfem::BlockVector, mfem::Vector>(vector);
}

inline py::object Wrap(const mfem::VectorCoefficient *coefficient) {
  return ViewAs<mfem::VectorGridFunctionCoefficient, mfem::VectorConstantCoefficient,
                mfem::VectorCoefficient>(coefficient);
}

inline py::object Wrap(const mfem::BilinearForm *form) { return View(form); }
inline py::object Wrap(const mfem::MixedBilinearForm *form) { return View(form); }
inline py::object Wrap(const mfem::NonlinearForm *form) { return View(form); }
inline py::object Wrap(const mfem::SesquilinearForm *form) { return View(form); }
#ifdef MFEM_USE_MPI
inline py::object Wrap(const mfem::ParSesquilinearForm *form) { return View(form); }
#endif

}  // namespace amr_policy::detail
