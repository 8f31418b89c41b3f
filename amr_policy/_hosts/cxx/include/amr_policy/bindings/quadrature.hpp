// Data at quadrature points.
#pragma once

#include <new>
#include <typeinfo>

#include "amr_policy/bindings/wrap.hpp"

namespace amr_policy::detail {

/// MFEM cannot update a QuadratureSpace. A new one in its place keeps all pointers to it valid.
inline void Remake(mfem::QuadratureSpace &space, const mfem::IntegrationRule *own_rule) {
  mfem::Mesh *mesh = space.GetMesh();
  const int order = space.GetOrder();
  space.~QuadratureSpace();
  if (own_rule) {
    new (&space) mfem::QuadratureSpace(*mesh, *own_rule);
  } else {
    new (&space) mfem::QuadratureSpace(mesh, order);
  }
}

inline void BindQuadrature(py::module_ &library) {
  using mfem::QuadratureFunction, mfem::QuadratureSpace;
  using Base = mfem::QuadratureSpaceBase;

  Class<Base>(library, "QuadratureSpaceBase")
      .Method("GetMesh", [](Base &s) { return Wrap(s.GetMesh()); })
      .Method("GetOrder", [](Base &s) { return s.GetOrder(); })
      .Method("GetSize", [](Base &s) { return s.GetSize(); })
      .Method("GetIntRule", [](Base &s, int e) { return &s.GetIntRule(e); });

  Class<mfem::FaceQuadratureSpace, Base>(library, "FaceQuadratureSpace");

  Class<QuadratureSpace, Base>(library, "QuadratureSpace")
      .Method("is_subclass",
              [](QuadratureSpace &s) { return typeid(s) != typeid(QuadratureSpace); })
      .Method("remake", [](QuadratureSpace &s, mfem::IntegrationRule *own) { Remake(s, own); });

  Class<QuadratureFunction, mfem::Vector>(library, "QuadratureFunction")
      .Constructor<Base &>()
      .Method("GetSpace", [](QuadratureFunction &f) { return Wrap(f.GetSpace()); })
      .Method("GetVDim", [](QuadratureFunction &f) { return f.GetVDim(); });
}

}  // namespace amr_policy::detail
