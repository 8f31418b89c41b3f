// A mesh: reading it, labelling it, and changing it.
#pragma once

#include <utility>
#include <vector>

#include "amr_policy/bindings/tree.hpp"

namespace amr_policy::detail {

using MeshClass = Class<mfem::Mesh>;

template <class Entry>
py::object Tabulate(int count, const Entry &entry) {
  Dense<int> values(count);
  int *data = values.mutable_data();
  for (int i = 0; i < count; i++) data[i] = entry(i);
  return std::move(values);
}

inline void BindMeshReading(MeshClass &mesh) {
  using mfem::Mesh;

  mesh.Method("Dimension", [](Mesh &m) { return m.Dimension(); })
      .Method("SpaceDimension", [](Mesh &m) { return m.SpaceDimension(); })
      .Method("GetNE", [](Mesh &m) { return m.GetNE(); })
      .Method("GetNBE", [](Mesh &m) { return m.GetNBE(); })
      .Method("GetNV", [](Mesh &m) { return m.GetNV(); })
      .Method("MeshGenerator", [](Mesh &m) { return m.MeshGenerator(); })
      .Method("GetSequence", [](Mesh &m) { return m.GetSequence(); })
      .Method("Conforming", [](Mesh &m) { return m.Conforming(); })
      .Method("Nonconforming", [](Mesh &m) { return m.Nonconforming(); })
      .Property("NURBSext", [](Mesh &m) { return m.NURBSext != nullptr; })
      .Property("ncmesh", [](Mesh &m) { return m.ncmesh; })
      .Method("HasGeometry",
              [](Mesh &m, int shape) { return m.HasGeometry(mfem::Geometry::Type(shape)); })
      .Method("GetNodes", [](Mesh &m) { return Wrap(m.GetNodes()); })
      .Method("GetNodalFESpace", [](Mesh &m) { return Wrap(m.GetNodalFESpace()); })
      .Method("GetVertices", [](Mesh &m, mfem::Vector &out) { m.GetVertices(out); })
      .Method("GetElementData",
              [](Mesh &m, int shape, Ints &vertices, Ints &attributes) {
                m.GetElementData(shape, vertices, attributes);
              })
      .Method("GetBdrElementVertices",
              [](Mesh &m, int b) {
                const mfem::Element *element = m.GetBdrElement(b);
                return Tabulate(element->GetNVertices(),
                                [&](int v) { return element->GetVertices()[v]; });
              })
      .Method("ElementToEdgeTable", [](Mesh &m) { return &m.ElementToEdgeTable(); })
      .Method("ElementToFaceTable", [](Mesh &m) { return &m.ElementToFaceTable(); })
      .Method("GetFaceToElementTable",
              [](Mesh &m) { return std::unique_ptr<mfem::Table>(m.GetFaceToElementTable()); })
      .Method("GetFaceToBdrElMap", [](Mesh &m) { return m.GetFaceToBdrElMap(); })
      .Method("GetFaceElements",
              [](Mesh &m, int face) {
                std::pair<int, int> both;
                m.GetFaceElements(face, &both.first, &both.second);
                return both;
              })
      .Method("GetFaceInfos",
              [](Mesh &m, int face) {
                std::pair<int, int> both;
                m.GetFaceInfos(face, &both.first, &both.second);
                return both;
              })
      .Method("GetElementTransformation",
              [](Mesh &m, int e) { return m.GetElementTransformation(e); })
      .Method("GetFaceElementTransformations",
              [](Mesh &m, int face) { return m.GetFaceElementTransformations(face); })
      .Method("first_is_marked", [](Mesh &m) {
        const auto *first = dynamic_cast<mfem::Tetrahedron *>(m.GetElement(0));
        return !first || first->GetRefinementFlag() != 0;
      });
}

inline void BindMeshLabels(py::module_ &library, MeshClass &mesh) {
  using mfem::Mesh;
  using Sets = mfem::AttributeSets;

  Class<Sets>(library, "AttributeSets")
      .Constructor<const Ints &>()
      .Method("SetsExist", [](Sets &s) { return s.SetsExist(); })
      .Method("Copy", [](Sets &s, Sets &target) { s.Copy(target); });

  mesh.Property("attributes", [](Mesh &m) { return &m.attributes; })
      .Property("bdr_attributes", [](Mesh &m) { return &m.bdr_attributes; })
      .Property("attribute_sets", [](Mesh &m) { return &m.attribute_sets; })
      .Property("bdr_attribute_sets", [](Mesh &m) { return &m.bdr_attribute_sets; })
      .Method("GetAttributeArray",
              [](Mesh &m) { return Tabulate(m.GetNE(), [&](int e) { return m.GetAttribute(e); }); })
      .Method(
          "GetBdrAttributeArray",
          [](Mesh &m) { return Tabulate(m.GetNBE(), [&](int b) { return m.GetBdrAttribute(b); }); })
      .Method("SetAttribute", [](Mesh &m, int e, int value) { m.SetAttribute(e, value); })
      .Method("SetBdrAttribute", [](Mesh &m, int b, int value) { m.SetBdrAttribute(b, value); })
      .Method("AddBdrPoint", [](Mesh &m, int a, int value) { m.AddBdrPoint(a, value); })
      .Method("AddBdrSegment",
              [](Mesh &m, int a, int b, int value) { m.AddBdrSegment(a, b, value); })
      .Method("AddBdrTriangle",
              [](Mesh &m, int a, int b, int c, int value) { m.AddBdrTriangle(a, b, c, value); })
      .Method("AddBdrQuad", [](Mesh &m, int a, int b, int c, int d,
                               int value) { m.AddBdrQuad(a, b, c, d, value); })
      .Method("SetAttributes", [](Mesh &m) { m.SetAttributes(); });
}

inline void BindMeshChanges(MeshClass &mesh) {
  using mfem::Mesh, mfem::Vector;

  mesh.Constant("REFINE", Mesh::REFINE)
      .Method("GetLastOperation", [](Mesh &m) { return static_cast<int>(m.GetLastOperation()); })
      .Method("EnsureNCMesh", [](Mesh &m, bool simplices) { m.EnsureNCMesh(simplices); })
      .Method("GeneralRefinement",
              [](Mesh &m, Ints &marks, int nonconforming, int limit) {
                m.GeneralRefinement(marks, nonconforming, limit);
              })
      .Method("GeneralRefinement",
              [](Mesh &m, Refinements &splits, int nonconforming, int limit) {
                m.GeneralRefinement(splits, nonconforming, limit);
              })
      .Method("GetRefinementTransforms", [](Mesh &m) { return &m.GetRefinementTransforms(); })
      .Method("DerefineByError",
              [](Mesh &m, Vector &errors, double threshold, int limit, int operation) {
                m.DerefineByError(errors, threshold, limit, operation);
              })
      .Method("SetVertices", [](Mesh &m, Vector &vertices) { m.SetVertices(vertices); })
      .Method("SetCurvature", [](Mesh &m, int order) { m.SetCurvature(order); })
      .Method("NodesUpdated", [](Mesh &m) { m.NodesUpdated(); });
}

/// For a mesh that has only tetrahedra.
inline void BindRefinementFlags(MeshClass &mesh) {
  using mfem::Mesh, mfem::Tetrahedron;

  mesh.Method("refinement_flags",
              [](Mesh &m) {
                return Tabulate(m.GetNE(), [&](int e) {
                  return static_cast<Tetrahedron *>(m.GetElement(e))->GetRefinementFlag();
                });
              })
      .Method("set_refinement_flags", [](Mesh &m, const std::vector<int> &flags) {
        for (int e = 0; e < m.GetNE(); e++) {
          static_cast<Tetrahedron *>(m.GetElement(e))->SetRefinementFlag(flags.at(e));
        }
      });
}

/// For copies on which a change is tried, and for single reference elements.
inline void BindMeshMaking(MeshClass &mesh) {
  using mfem::Mesh;
  using Corners = const std::vector<int> &;

  mesh.Constructor<const Mesh &, bool>()
      .Constructor<int, int, int>()
      .Method("AddVertex", [](Mesh &m, const std::vector<double> &x) { m.AddVertex(x.data()); })
      .Method("AddSegment", [](Mesh &m, Corners corners) { m.AddSegment(corners.data()); })
      .Method("AddTriangle", [](Mesh &m, Corners corners) { m.AddTriangle(corners.data()); })
      .Method("AddQuad", [](Mesh &m, Corners corners) { m.AddQuad(corners.data()); })
      .Method("AddTet", [](Mesh &m, Corners corners) { m.AddTet(corners.data()); })
      .Method("AddWedge", [](Mesh &m, Corners corners) { m.AddWedge(corners.data()); })
      .Method("AddHex", [](Mesh &m, Corners corners) { m.AddHex(corners.data()); })
      .Method("FinalizeTopology", [](Mesh &m) { m.FinalizeTopology(); });
}

inline void BindMesh(py::module_ &library) {
  MeshClass mesh(library, "Mesh");
  BindMeshReading(mesh);
  BindMeshLabels(library, mesh);
  BindMeshChanges(mesh);
  BindRefinementFlags(mesh);
  BindMeshMaking(mesh);
  Class<mfem::SubMesh, mfem::Mesh>(library, "SubMesh").Static("IsSubMesh", [](mfem::Mesh &m) {
    return mfem::SubMesh::IsSubMesh(&m);
  });
}

}  // namespace amr_policy::detail
