// Arrays, tables, vectors and matrices. Python views their memory without a copy.
#pragma once

#include <vector>

#include "amr_policy/bindings/wrap.hpp"

namespace amr_policy::detail {

using Ints = mfem::Array<int>;

/// The program's own array, which the BlockVector only points into.
inline std::unique_ptr<Ints> OffsetsOf(const mfem::BlockVector &blocks) {
  struct Access : mfem::BlockVector {
    using mfem::BlockVector::blockOffsets;
  };
  return std::make_unique<Ints>(const_cast<int *>(blocks.*&Access::blockOffsets),
                                blocks.NumBlocks() + 1);
}

inline void BindArrays(py::module_ &library) {
  using mfem::BlockVector, mfem::DenseMatrix, mfem::SparseMatrix, mfem::Table, mfem::Vector;

  Class<mfem::Device>(library, "Device").Static("IsEnabled", [] {
    return mfem::Device::IsEnabled();
  });

  Class<Ints>(library, "intArray")
      .Constructor<>()
      .Constructor<int>()
      .Method("Size", [](Ints &a) { return a.Size(); })
      .Method("Max",
              [](Ints &a) {
                a.HostRead();
                return a.Max();
              })
      .Method("SetSize", [](Ints &a, int size) { a.SetSize(size); })
      .Method("HostRead", [](Ints &a) { a.HostRead(); })
      .Method("HostReadWrite", [](Ints &a) { a.HostReadWrite(); })
      .Method("GetData", [](Ints &a) { return Address(a.HostRead()); })
      .Method("ToList",
              [](Ints &a) { return std::vector<int>(a.HostRead(), a.HostRead() + a.Size()); })
      .Method("__getitem__", [](Ints &a, int i) { return a.HostRead()[i]; });

  Class<Table>(library, "Table")
      .Constructor<>()
      .Method("Size", [](Table &t) { return t.Size(); })
      .Method("HostReadI", [](Table &t) { return Address(t.HostReadI()); })
      .Method("HostReadJ", [](Table &t) { return Address(t.HostReadJ()); });

  Class<Vector>(library, "Vector")
      .Constructor<>()
      .Constructor<int>()
      .Method("Size", [](Vector &v) { return v.Size(); })
      .Method("OwnsData", [](Vector &v) { return v.OwnsData(); })
      .Method("SetSize", [](Vector &v, int size) { v.SetSize(size); })
      .Method("Assign", [](Vector &v, double value) { v = value; })
      .Method("Assign", [](Vector &v, Vector &other) { v = other; })
      .Method("Swap", [](Vector &v, Vector &other) { v.Swap(other); })
      .Method("Destroy", [](Vector &v) { v.Destroy(); })
      .Method("MakeRef", [](Vector &v, Vector &base, int at, int n) { v.MakeRef(base, at, n); })
      .Method("HostRead", [](Vector &v) { v.HostRead(); })
      .Method("HostReadWrite", [](Vector &v) { v.HostReadWrite(); })
      .Method("HostWrite", [](Vector &v) { v.HostWrite(); })
      .Method("Read", [](Vector &v) { v.Read(); })
      .Method("ReadWrite", [](Vector &v) { v.ReadWrite(); })
      .Method("UseDevice", [](Vector &v) { return v.UseDevice(); })
      .Method("UseDevice", [](Vector &v, bool use) { v.UseDevice(use); })
      .Method("SyncMemory", [](Vector &v, Vector &other) { v.SyncMemory(other); })
      .Method("GetDataArray", [](py::object self) -> py::object {
        const auto &v = self.cast<Vector &>();
        return py::array_t<double>(v.Size(), v.GetData(), self);
      });

  Class<BlockVector, Vector>(library, "BlockVector")
      .Method("NumBlocks", [](BlockVector &b) { return b.NumBlocks(); })
      .Method("GetBlock", [](BlockVector &b, int i) { return &b.GetBlock(i); })
      .Method("Update", [](BlockVector &b, Ints &offsets) { b.Update(offsets); })
      .Method("SyncToBlocks", [](BlockVector &b) { b.SyncToBlocks(); })
      .Method("offsets", [](BlockVector &b) { return OffsetsOf(b); });

  Class<DenseMatrix>(library, "DenseMatrix")
      .Constructor<int>()
      .Constructor<int, int>()
      .Method("GetDataArray", [](py::object self) -> py::object {
        const auto &m = self.cast<DenseMatrix &>();
        return py::array_t<double, py::array::f_style>({m.Height(), m.Width()}, m.Data(), self);
      });

  Class<SparseMatrix>(library, "SparseMatrix")
      .Method("Mult", [](SparseMatrix &m, Vector &x, Vector &y) { m.Mult(x, y); })
      .Method("MultTranspose",
              [](SparseMatrix &m, Vector &x, Vector &y) { m.MultTranspose(x, y); });
}

}  // namespace amr_policy::detail
