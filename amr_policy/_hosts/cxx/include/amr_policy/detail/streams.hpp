// The program's streams as Python's binary files. The caller holds the GIL.
#pragma once

#include <algorithm>
#include <istream>
#include <ostream>
#include <string>
#include <string_view>

#include "amr_policy/detail/calls.hpp"

namespace amr_policy::detail {

inline void CheckStream(bool works, const char *message) {
  if (works) return;
  PyErr_SetString(PyExc_OSError, message);
  throw py::error_already_set();
}

inline py::object AsFile(std::ostream &stream) {
  const py::cpp_function write([&stream](const py::bytes &data) {
    const std::string_view bytes(data);
    const auto size = static_cast<std::streamsize>(bytes.size());
    CheckStream(InProgram([&] { return bool(stream.write(bytes.data(), size).flush()); }),
                "cannot write to the stream: check that it is open, and that its disk has room");
  });
  return py::module_::import("types").attr("SimpleNamespace")(py::arg("write") = write);
}

/// At the end of the stream the functions return less than was asked for.
inline py::object AsFile(std::istream &stream) {
  const py::cpp_function readline([&stream](std::size_t most) {
    CheckStream(stream || stream.eof(),
                "cannot read from the stream: check that it is open, and that no read has failed");
    std::string line;
    InProgram([&] {
      for (char next = 0; next != '\n' && line.size() < most && stream.get(next);) line += next;
    });
    return py::bytes(line);
  });
  const py::cpp_function read([&stream](std::size_t size) {
    constexpr std::size_t kPiece = 1 << 20;  // since a damaged header may name any size
    std::string data;
    while (stream && data.size() < size) {
      const std::size_t start = data.size(), piece = std::min(size - start, kPiece);
      data.resize(start + piece);
      InProgram([&] { stream.read(&data[start], static_cast<std::streamsize>(piece)); });
      data.resize(start + static_cast<std::size_t>(stream.gcount()));
    }
    return py::bytes(data);
  });
  return py::module_::import("types").attr("SimpleNamespace")(py::arg("readline") = readline,
                                                              py::arg("read") = read);
}

}  // namespace amr_policy::detail
