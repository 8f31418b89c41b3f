// Reference elements: their points, shape functions and maps.
#pragma once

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

  Class<Map>(library, "ElementTransformation").Method("Transform", [](Map &map, Point &p) {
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

inline void BindElements(py::module_ &library) {
  using mfem::Vector;
  using Point = mfem::IntegrationPoint;
  using Map = mfem::ElementTransformation;
  using Matrix = mfem::DenseMatrix;
  using Element = mfem::FiniteElement;
  using Collection = mfem::FiniteElementCollection;
  using Shape = mfem::Geometry::Type;

  Class<Element>(library, "FiniteElement")
      .Method("GetDof", [](Element &e) { return e.GetDof(); })
      .Method("GetOrder", [](Element &e) { return e.GetOrder(); })
      .Method("CalcShape", [](Element &e, Point &p, Vector &out) { e.CalcShape(p, out); })
      .Method("CalcDivShape", [](Element &e, Point &p, Vector &out) { e.CalcDivShape(p, out); })
      .Method("CalcVShape", [](Element &e, Point &p, Matrix &out) { e.CalcVShape(p, out); })
      .Method("CalcCurlShape", [](Element &e, Point &p, Matrix &out) { e.CalcCurlShape(p, out); })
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
      .Method("FiniteElementForGeometry",
              [](Collection &c, int s) { return c.FiniteElementForGeometry(Shape(s)); });

  Class<mfem::H1_FECollection, Collection>(library, "H1_FECollection").Constructor<int, int>();
  Class<mfem::L2_FECollection, Collection>(library, "L2_FECollection").Constructor<int, int>();

  Class<mfem::ND_DofTransformation>(library, "ND_DofTransformation")
      .Static("GetFaceInverseTransform", [](int orientation) {
        return &mfem::ND_DofTransformation::GetFaceInverseTransform(orientation);
      });
}

}  // namespace amr_policy::detail
