// The header's definitions, for a program that is compiled with AMR_POLICY_SEPARATE.
#include "amr_policy/definitions.hpp"
