// A program that starts Python after its first controller is given the one that already runs.
//
// Such a program expects Py_Initialize to leave it with the GIL. But Python ignores a second start,
// and the GIL has to be free between calls, or no other thread could use a controller. So the
// functions that start Python are defined here too, and the linker finds them before Python's own.
#pragma once

#include <Python.h>
#include <dlfcn.h>

#include <atomic>

namespace amr_policy::detail {

/// Whether a controller has started Python, and the program has not yet asked for one.
inline std::atomic<bool> python_is_ours{false};

/// Whether there was such a Python. It is then the program's, and this thread holds the GIL.
inline bool HandOverPython() {
  if (!python_is_ours.exchange(false)) return false;
  PyGILState_Ensure();
  return true;
}

template <class Function>
Function *PythonsOwn(const char *name) {
  return reinterpret_cast<Function *>(dlsym(RTLD_NEXT, name));
}

}  // namespace amr_policy::detail

// They are weak, since several source files may include this one.
extern "C" {

/// Until the program starts Python, only code that holds the GIL sees the controller's.
__attribute__((weak)) int Py_IsInitialized() {
  static const auto own = amr_policy::detail::PythonsOwn<int()>("Py_IsInitialized");
  return own() && (!amr_policy::detail::python_is_ours || PyGILState_Check());
}

__attribute__((weak)) void Py_InitializeEx(int handle_signals) {
  if (amr_policy::detail::HandOverPython()) return;
  amr_policy::detail::PythonsOwn<void(int)>("Py_InitializeEx")(handle_signals);
}

__attribute__((weak)) void Py_Initialize() { Py_InitializeEx(1); }

__attribute__((weak)) PyStatus Py_InitializeFromConfig(const PyConfig *config) {
  if (amr_policy::detail::HandOverPython()) return PyStatus_Ok();
  return amr_policy::detail::PythonsOwn<PyStatus(const PyConfig *)>("Py_InitializeFromConfig")(
      config);
}
}
