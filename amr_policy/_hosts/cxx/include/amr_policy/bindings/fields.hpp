// Spaces, the fields in them, and coefficients.
#pragma once

#include "amr_policy/bindings/arrays.hpp"

namespace amr_policy::detail {

using Space = mfem::FiniteElementSpace;

/// GetTrueVector() would fill one that is empty.
inline mfem::Vector *TrueVectorOf(mfem::GridFunction &field) {
  struct Access : mfem::GridFunction {
    using mfem::GridFunction::t_vec;
  };
  return &(field.*&Access::t_vec);
}

inline void BindSpaces(py::module_ &library) {
  using Collection = mfem::FiniteElementCollection;

  const py::object ordering = py::module_::import("types").attr("SimpleNamespace")();
  ordering.attr("byNODES") = static_cast<int>(mfem::Ordering::byNODES);
  ordering.attr("byVDIM") = static_cast<int>(mfem::Ordering::byVDIM);
  library.attr("Ordering") = ordering;

  Class<Space>(library, "FiniteElementSpace")
      .Constructor<mfem::Mesh *, Collection *, int, int>()
      .Method("GetMesh", [](Space &s) { return Wrap(s.GetMesh()); })
      .Method("FEColl", [](Space &s) { return s.FEColl(); })
      .Method("GetNE", [](Space &s) { return s.GetNE(); })
      .Method("GetNDofs", [](Space &s) { return s.GetNDofs(); })
      .Method("GetVDim", [](Space &s) { return s.GetVDim(); })
      .Method("GetVSize", [](Space &s) { return s.GetVSize(); })
      .Method("GetTrueVSize", [](Space &s) { return s.GetTrueVSize(); })
      .Method("GetOrdering", [](Space &s) { return static_cast<int>(s.GetOrdering()); })
      .Method("GetSequence", [](Space &s) { return s.GetSequence(); })
      .Method("IsVariableOrder", [](Space &s) { return s.IsVariableOrder(); })
      .Method("GetElementOrder", [](Space &s, int e) { return s.GetElementOrder(e); })
      .Method("GetMaxElementOrder", [](Space &s) { return s.GetMaxElementOrder(); })
      .Method("SetElementOrder", [](Space &s, int e, int order) { s.SetElementOrder(e, order); })
      .Method("GetFE", [](Space &s, int e) { return s.GetFE(e); })
      .Method("IsDGSpace", [](Space &s) { return s.IsDGSpace(); })
      .Method("GetElementToDofTable", [](Space &s) { return &s.GetElementToDofTable(); })
      .Method("GetElementToFaceOrientationTable",
              [](Space &s) { return s.GetElementToFaceOrientationTable(); })
      .Method("GetProlongationMatrix", [](Space &s) { return s.GetProlongationMatrix(); })
      .Method("GetRestrictionMatrix", [](Space &s) { return s.GetRestrictionMatrix(); })
      .Method("GetEssentialTrueDofs",
              [](Space &s, Ints &marker, Ints &out, int component) {
                s.GetEssentialTrueDofs(marker, out, component);
              })
      .Method("Update", [](Space &s) { s.Update(); })
      .Method("Update", [](Space &s, bool transfer) { s.Update(transfer); })
      .Method("UpdatesFinished", [](Space &s) { s.UpdatesFinished(); });
}

inline void BindCoefficients(py::module_ &library) {
  using mfem::VectorCoefficient;
  using Constant = mfem::VectorConstantCoefficient;
  using OfField = mfem::VectorGridFunctionCoefficient;

  Class<mfem::Coefficient>(library, "Coefficient");
  Class<mfem::GridFunctionCoefficient, mfem::Coefficient>(library, "GridFunctionCoefficient")
      .Constructor<const mfem::GridFunction *>();
  Class<VectorCoefficient>(library, "VectorCoefficient")
      .Method("GetVDim", [](VectorCoefficient &c) { return c.GetVDim(); });
  Class<Constant, VectorCoefficient>(library, "VectorConstantCoefficient")
      .Method("GetVec", [](Constant &c) { return &c.GetVec(); });
  Class<OfField, VectorCoefficient>(library, "VectorGridFunctionCoefficient")
      .Constructor<const mfem::GridFunction *>()
      .Method("GetGridFunction", [](OfField &c) { return Wrap(c.GetGridFunction()); });
}

/// The parallel class does not derive from the serial one.
template <class Complex>
Class<Complex, mfem::Vector> BindComplexField(py::module_ &library, const char *name) {
  return Class<Complex, mfem::Vector>(library, name)
      .Method("FESpace", [](Complex &f) { return Wrap(f.FESpace()); })
      .Method("real", [](Complex &f) { return Wrap(&f.real()); })
      .Method("imag", [](Complex &f) { return Wrap(&f.imag()); })
      .Method("Update", [](Complex &f) { f.Update(); });
}

inline void BindFields(py::module_ &library) {
  using mfem::GridFunction, mfem::Vector;

  Class<GridFunction, Vector>(library, "GridFunction")
      .Constructor<Space *>()
      .Method("FESpace", [](GridFunction &f) { return Wrap(f.FESpace()); })
      .Method("GetSequence", [](GridFunction &f) { return f.GetSequence(); })
      .Method("Update", [](GridFunction &f) { f.Update(); })
      .Method("GetTrueVector", [](GridFunction &f) { return &f.GetTrueVector(); })
      .Method("SetTrueVector", [](GridFunction &f) { f.SetTrueVector(); })
      .Method("true_vector", [](GridFunction &f) { return TrueVectorOf(f); })
      .Method("SetFromTrueDofs", [](GridFunction &f, Vector &x) { f.SetFromTrueDofs(x); })
      .Method("MakeRef", [](GridFunction &f, Space *s, Vector &v, int at) { f.MakeRef(s, v, at); })
      .Method("MakeTRef",
              [](GridFunction &f, Space *s, Vector &v, int at) { f.MakeTRef(s, v, at); })
      .Method("ProjectCoefficient",
              [](GridFunction &f, mfem::Coefficient &c) { f.ProjectCoefficient(c); })
      .Method("ProjectCoefficient",
              [](GridFunction &f, mfem::VectorCoefficient &c) { f.ProjectCoefficient(c); });

  BindComplexField<mfem::ComplexGridFunction>(library, "ComplexGridFunction");
}

}  // namespace amr_policy::detail
