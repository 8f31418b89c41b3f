// What MFEM's parallel classes add to the serial ones.
#pragma once

#include "amr_policy/bindings/communicator.hpp"
#include "amr_policy/bindings/forms.hpp"

namespace amr_policy::detail {

inline void BindParallelMesh(py::module_ &library) {
  using mfem::ParMesh;
  using Tree = mfem::ParNCMesh;

  Class<Tree, mfem::NCMesh>(library, "ParNCMesh")
      .Constructor<const Tree &>()
      .Method("GetNElements", [](Tree &t) { return t.GetNElements(); })
      .Method("ElementRank", [](Tree &t, int e) { return t.ElementRank(e); });

  Class<ParMesh, mfem::Mesh>(library, "ParMesh")
      .Constructor<const ParMesh &, bool>()
      .Property("pncmesh", [](ParMesh &m) { return m.pncmesh; })
      .Method("GetComm", [](ParMesh &m) { return Communicator(m.GetComm()); })
      .Method("GetNRanks", [](ParMesh &m) { return m.GetNRanks(); })
      .Method("Rebalance", [](ParMesh &m) { m.Rebalance(); })
      .Method("ExchangeFaceNbrData", [](ParMesh &m) { m.ExchangeFaceNbrData(); })
      .Method("GetNFaceNeighbors", [](ParMesh &m) { return m.GetNFaceNeighbors(); })
      .Method("GetFaceNbrRank", [](ParMesh &m, int k) { return m.GetFaceNbrRank(k); })
      .Property("send_face_nbr_elements", [](ParMesh &m) { return &m.send_face_nbr_elements; })
      .Property("face_nbr_elements_offset", [](ParMesh &m) { return &m.face_nbr_elements_offset; })
      .Method("GetNSharedFaces", [](ParMesh &m) { return m.GetNSharedFaces(); })
      .Method("GetSharedFace", [](ParMesh &m, int k) { return m.GetSharedFace(k); })
      .Method("GetSharedFaceTransformationsByLocalIndex", [](ParMesh &m, int face) {
        return m.GetSharedFaceTransformationsByLocalIndex(face);
      });

  Class<mfem::ParSubMesh, ParMesh>(library, "ParSubMesh").Static("IsParSubMesh", [](ParMesh &m) {
    return mfem::ParSubMesh::IsParSubMesh(&m);
  });
}

inline void BindParallelFields(py::module_ &library) {
  using ParSpace = mfem::ParFiniteElementSpace;
  using ParField = mfem::ParGridFunction;
  using Complex = mfem::ParComplexGridFunction;
  using Load = mfem::ParComplexLinearForm;
  using Sesquilinear = mfem::ParSesquilinearForm;
  using Hypre = mfem::HypreParVector;

  Class<ParSpace, Space>(library, "ParFiniteElementSpace")
      .Constructor<mfem::ParMesh *, mfem::FiniteElementCollection *, int, int>()
      .Method("GetParMesh", [](ParSpace &s) { return Wrap(s.GetParMesh()); });

  Class<ParField, mfem::GridFunction>(library, "ParGridFunction")
      .Constructor<ParSpace *>()
      .Method("ParFESpace", [](ParField &f) { return Wrap(f.ParFESpace()); });

  BindComplexField<Complex>(library, "ParComplexGridFunction").Method("ParFESpace", [](Complex &f) {
    return Wrap(f.ParFESpace());
  });

  Class<Load, mfem::Vector>(library, "ParComplexLinearForm")
      .Method("ParFESpace", [](Load &f) { return Wrap(f.ParFESpace()); })
      .Method("Update", [](Load &f) { f.Update(); });

  Class<Sesquilinear>(library, "ParSesquilinearForm")
      .Method("ParFESpace", [](Sesquilinear &f) { return Wrap(f.ParFESpace()); })
      .Method("Update", [](Sesquilinear &f) { f.Update(); });

  Class<Hypre, mfem::Vector>(library, "HypreParVector")
      .Constructor<ParSpace *>()
      .Method("StealParVector", [](Hypre &v) -> void * { return v.StealParVector(); })
      .Method("WrapHypreParVector", [](Hypre &v, void *inner, bool owner) {
        v.WrapHypreParVector(static_cast<hypre_ParVector *>(inner), owner);
      });
}

}  // namespace amr_policy::detail
