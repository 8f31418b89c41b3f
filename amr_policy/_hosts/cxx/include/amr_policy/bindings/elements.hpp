// Reference elements: their points, shape functions and maps.
#pragma once

#include <cstring>
#include <string>

#include "amr_policy/bindings/arrays.hpp"

namespace amr_policy::detail {

inline void BindPoints(py::module_ &library) {
  using Point = mfem::IntegrationPoint;
  using Rule = mfem::IntegrationRule;
  using Rules = mfem::IntegrationRules;
  using Map = mfem::ElementTransformation;
  using Face = mfem::FaceElementTransformations;

  Class<Point>(library, "IntegrationPoint")
      .Constructor<>()
      .Method("Set3", [](Point &p, double x, double y, double z) { p.Set3(x, y, z); })
      .Property("x", [](Point &p) { return p.x; })
      .Property("y", [](Point &p) { return p.y; })
      .Property("z", [](Point &p) { return p.z; })
      .Property("weight", [](Point &p) { return p.weight; });

  Class<Rule>(library, "IntegrationRule")
      .Method("GetNPoints", [](Rule &r) { return r.GetNPoints(); })
      .Method("IntPoint", [](Rule &r, int i) { return &r.IntPoint(i); });

  Class<Rules>(library, "IntegrationRules").Method("Get", [](Rules &r, int shape, int order) {
    return &r.Get(shape, order);
  });
  library.attr("IntRules") = View(&mfem::IntRules);

  Class<Map>(library, "ElementTransformation")
      .Method("SetIntPoint", [](Map &map, Point &p) { map.SetIntPoint(&p); })
      .Method("Transform", [](Map &map, Point &p) {
        mfem::Vector x;
        map.Transform(p, x);
        return std::vector<double>(x.begin(), x.end());
      });

  Class<Face>(library, "FaceElementTransformations")
      .Method("SetAllIntPoints", [](Face &f, Point &p) { f.SetAllIntPoints(&p); })
      .Method("GetElement1IntPoint", [](Face &f) { return &f.GetElement1IntPoint(); })
      .Method("GetElement2IntPoint", [](Face &f) { return &f.GetElement2IntPoint(); })
      .Property("Elem1", [](Face &f) { return f.Elem1; })
      .Property("Elem2", [](Face &f) { return f.Elem2; });
}

using LocalTransfer = void (mfem::FiniteElement::*)(mfem::ElementTransformation &,
                                                    mfem::DenseMatrix &) const;

/// Whether an element has its own version of a method. FiniteElement's would end the program.
///
/// In the Itanium ABI, which GCC and Clang follow, a pointer to a virtual method starts with its
/// offset in the virtual table, on some machines plus one.
inline bool Overrides(const mfem::FiniteElement &element, LocalTransfer method) {
  struct Bare : mfem::FiniteElement {
    Bare() : FiniteElement(1, mfem::Geometry::SEGMENT, 1, 0) {}
    void CalcShape(const mfem::IntegrationPoint &, mfem::Vector &) const override {}
    void CalcDShape(const mfem::IntegrationPoint &, mfem::DenseMatrix &) const override {}
  };
  std::uintptr_t offset;
  std::memcpy(&offset, &method, sizeof offset);
  const auto target = [offset](const mfem::FiniteElement &of) {
    void *const *table;
    std::memcpy(&table, static_cast<const void *>(&of), sizeof table);
    return table[offset / sizeof(void *)];
  };
  return target(element) != target(Bare());
}

inline void BindElements(py::module_ &library) {
  using mfem::Vector;
  using Point = mfem::IntegrationPoint;
  using Map = mfem::ElementTransformation;
  using Matrix = mfem::DenseMatrix;
  using Element = mfem::FiniteElement;
  using Collection = mfem::FiniteElementCollection;
  using Shape = mfem::Geometry::Type;

  Class<Element>(library, "FiniteElement")
      .Constant("INTEGRAL", Element::INTEGRAL)
      .Method("GetMapType", [](Element &e) { return e.GetMapType(); })
      .Method("GetRangeDim", [](Element &e) { return e.GetRangeDim(); })
      .Method("GetDof", [](Element &e) { return e.GetDof(); })
      .Method("GetOrder", [](Element &e) { return e.GetOrder(); })
      .Method("CalcShape", [](Element &e, Point &p, Vector &out) { e.CalcShape(p, out); })
      .Method("CalcDShape", [](Element &e, Point &p, Matrix &out) { e.CalcDShape(p, out); })
      .Method("CalcDivShape", [](Element &e, Point &p, Vector &out) { e.CalcDivShape(p, out); })
      .Method("CalcVShape", [](Element &e, Point &p, Matrix &out) { e.CalcVShape(p, out); })
      .Method("CalcCurlShape", [](Element &e, Point &p, Matrix &out) { e.CalcCurlShape(p, out); })
      .Method("CalcPhysShape", [](Element &e, Map &map, Vector &out) { e.CalcPhysShape(map, out); })
      .Method("CalcPhysVShape", [](Element &e, Map &map, Matrix &out) { e.CalcVShape(map, out); })
      .Method("interpolates",
              [](Element &e) { return Overrides(e, &Element::GetLocalInterpolation); })
      .Method("restricts", [](Element &e) { return Overrides(e, &Element::GetLocalRestriction); })
      .Method("GetLocalInterpolation",
              [](Element &e, Map &map, Matrix &out) { e.GetLocalInterpolation(map, out); })
      .Method("GetLocalRestriction",
              [](Element &e, Map &map, Matrix &out) { e.GetLocalRestriction(map, out); });

  Class<Collection>(library, "FiniteElementCollection")
      .Constant("CONTINUOUS", Collection::CONTINUOUS)
      .Constant("TANGENTIAL", Collection::TANGENTIAL)
      .Constant("NORMAL", Collection::NORMAL)
      .Constant("DISCONTINUOUS", Collection::DISCONTINUOUS)
      .Method("Name", [](Collection &c) { return c.Name(); })
      .Method("GetOrder", [](Collection &c) { return c.GetOrder(); })
      .Method("GetContType", [](Collection &c) { return c.GetContType(); })
      .Method("DofForGeometry", [](Collection &c, int s) { return c.DofForGeometry(Shape(s)); })
      .Method("FiniteElementForDim",
              [](Collection &c, int dim) { return c.FiniteElementForDim(dim); })
      .Method("FiniteElementForGeometry",
              [](Collection &c, int s) { return c.FiniteElementForGeometry(Shape(s)); });

  Class<mfem::H1_FECollection, Collection>(library, "H1_FECollection").Constructor<int, int>();
  Class<mfem::L2_FECollection, Collection>(library, "L2_FECollection")
      .Constructor<int, int>()
      .Constructor<int, int, int>();
  Class<mfem::ND_FECollection, Collection>(library, "ND_FECollection").Constructor<int, int>();

  using mfem::Operator;
  Class<Operator>(library, "Operator")
      .Method("Mult", [](Operator &a, Vector &x, Vector &y) { a.Mult(x, y); })
      .Method("MultTranspose", [](Operator &a, Vector &x, Vector &y) { a.MultTranspose(x, y); });

  Class<mfem::ND_DofTransformation>(library, "ND_DofTransformation")
      .Static("GetFaceInverseTransform", [](int orientation) {
        return &mfem::ND_DofTransformation::GetFaceInverseTransform(orientation);
      });
}

}  // namespace amr_policy::detail
