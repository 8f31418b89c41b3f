// The refinement tree of a nonconforming mesh.
#pragma once

#include <utility>

#include "amr_policy/bindings/arrays.hpp"

namespace amr_policy::detail {

using Refinements = mfem::Array<mfem::Refinement>;

/// Whether a node is off centre, and whether one on an element's edge is.
inline std::pair<bool, bool> UnevenSplits(const mfem::NCMesh &tree) {
  struct Access : mfem::NCMesh {
    using mfem::NCMesh::nodes;
  };
  const auto &nodes = tree.*&Access::nodes;
  bool anywhere = false;
  for (auto node = nodes.cbegin(); node != nodes.cend(); ++node) {
    if (node->GetScale() == 0.5) continue;
    if (node->HasEdge()) return {true, true};
    anywhere = true;
  }
  return {anywhere, false};
}

/// A row for each element of the tree: its type of refinement, its number if a leaf, its parent.
inline Dense<int> ElementsOf(const mfem::NCMesh &tree) {
  struct Access : mfem::NCMesh {
    using mfem::NCMesh::elements;
  };
  const auto &elements = tree.*&Access::elements;
  Dense<int> rows({elements.Size(), 3});
  int *out = rows.mutable_data();
  for (int e = 0; e < elements.Size(); e++) {
    *out++ = elements[e].ref_type;
    *out++ = elements[e].index;
    *out++ = elements[e].parent;
  }
  return rows;
}

inline void BindTree(py::module_ &library) {
  using mfem::Refinement, mfem::Table;
  using Tree = mfem::NCMesh;
  using Transforms = mfem::CoarseFineTransformations;

  Class<Refinement>(library, "Refinement").Factory([](int element, int type) {
    return new Refinement(element, static_cast<char>(type));
  });

  Class<Refinements>(library, "RefinementArray")
      .Constructor<>()
      .Method("Append", [](Refinements &all, Refinement &one) { all.Append(one); });

  Class<Transforms>(library, "CoarseFineTransformations")
      .Method("MakeCoarseToFineTable",
              [](Transforms &t, Table &out, bool ghosts) { t.MakeCoarseToFineTable(out, ghosts); });

  Class<Tree>(library, "NCMesh")
      .Constructor<const Tree &>()
      .Method("GetNumRootElements", [](Tree &t) { return t.GetNumRootElements(); })
      .Method("GetElementDepth", [](Tree &t, int e) { return t.GetElementDepth(e); })
      .Method("GetElementSizeReduction",
              [](Tree &t, int e) { return t.GetElementSizeReduction(e); })
      .Method("GetElementFacesAttributes",
              [](Tree &t, int e, Ints &faces, Ints &attributes) {
                t.GetElementFacesAttributes(e, faces, attributes);
              })
      .Method("MarkCoarseLevel", [](Tree &t) { t.MarkCoarseLevel(); })
      .Method("Refine", [](Tree &t, Refinements &refinements) { t.Refine(refinements); })
      .Method("LimitNCLevel", [](Tree &t, int limit) { t.LimitNCLevel(limit); })
      .Method("GetRefinementTransforms", [](Tree &t) { return &t.GetRefinementTransforms(); })
      .Method("GetDerefinementTransforms", [](Tree &t) { return &t.GetDerefinementTransforms(); })
      .Method("GetDerefinementTable", [](Tree &t) { return &t.GetDerefinementTable(); })
      .Method("CheckDerefinementNCLevel",
              [](Tree &t, Table &families, Ints &allowed, int limit) {
                t.CheckDerefinementNCLevel(families, allowed, limit);
              })
      .Method("elements", [](Tree &t) { return ElementsOf(t); })
      .Method("uneven_splits", [](Tree &t) { return UnevenSplits(t); });
}

}  // namespace amr_policy::detail
