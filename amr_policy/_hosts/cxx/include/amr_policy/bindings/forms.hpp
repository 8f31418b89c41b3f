// Forms, as far as they follow the mesh.
#pragma once

#include "amr_policy/bindings/fields.hpp"

namespace amr_policy::detail {

/// What every form on one space has.
template <class Form, class... Base>
Class<Form, Base...> BindForm(py::module_ &library, const char *name) {
  return Class<Form, Base...>(library, name)
      .Method("FESpace", [](Form &f) { return Wrap(f.FESpace()); })
      .Method("Update", [](Form &f) { f.Update(); });
}

inline void BindForms(py::module_ &library) {
  using mfem::BilinearForm, mfem::LinearForm, mfem::NonlinearForm, mfem::Vector;
  using Mixed = mfem::MixedBilinearForm;

  BindForm<LinearForm, Vector>(library, "LinearForm")
      .Method("Update", [](LinearForm &f, Space *s, Vector &v, int at) { f.MakeRef(s, v, at); });

  library.attr("AssemblyLevel_LEGACY") = static_cast<int>(mfem::AssemblyLevel::LEGACY);
  BindForm<BilinearForm>(library, "BilinearForm")
      .Method("GetAssemblyLevel",
              [](BilinearForm &f) { return static_cast<int>(f.GetAssemblyLevel()); })
      .Method("StaticCondensationIsEnabled",
              [](BilinearForm &f) { return f.StaticCondensationIsEnabled(); })
      .Method("EnableStaticCondensation", [](BilinearForm &f) { f.EnableStaticCondensation(); })
      .Method("GetHybridization", [](BilinearForm &f) -> py::object {
        if (!f.GetHybridization()) return py::none();
        return py::int_(Address(f.GetHybridization()));
      });

  BindForm<NonlinearForm>(library, "NonlinearForm")
      .Method("GetEssentialTrueDofs", [](NonlinearForm &f) { return &f.GetEssentialTrueDofs(); })
      .Method("SetEssentialTrueDofs",
              [](NonlinearForm &f, Ints &dofs) { f.SetEssentialTrueDofs(dofs); });

  BindForm<mfem::ComplexLinearForm, Vector>(library, "ComplexLinearForm");
  BindForm<mfem::SesquilinearForm>(library, "SesquilinearForm");

  Class<Mixed>(library, "MixedBilinearForm")
      .Method("TrialFESpace", [](Mixed &f) { return Wrap(f.TrialFESpace()); })
      .Method("TestFESpace", [](Mixed &f) { return Wrap(f.TestFESpace()); })
      .Method("Update", [](Mixed &f) { f.Update(); });
}

}  // namespace amr_policy::detail
