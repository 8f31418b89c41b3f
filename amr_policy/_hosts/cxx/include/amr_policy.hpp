// A learned adaptive mesh refinement controller for MFEM. Build with the flags that
// `amr-policy config` prints, or with the CMake package.
//
// The header is all that is needed. To compile its definitions only once, define
// AMR_POLICY_SEPARATE everywhere, and include <amr_policy/definitions.hpp> in one source file.
#pragma once

#include "amr_policy/controller.hpp"

#ifndef AMR_POLICY_SEPARATE
#include "amr_policy/definitions.hpp"
#endif
