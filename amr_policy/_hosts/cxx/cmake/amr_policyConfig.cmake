# find_package(amr_policy) defines two targets. Link one of them beside your own MFEM.
#
#   amr_policy::amr_policy  compiles the header's definitions once, as a source of your target.
#   amr_policy::headers     has the declarations alone, for further targets of the same program.
#
# The flags come from the `amr-policy` command that belongs to this folder. If that is neither in
# the same environment's bin/ nor on the PATH, give it as -DAMR_POLICY_COMMAND=.

# A later find_package(MFEM) then also finds an MFEM that has only config.mk.
list(APPEND CMAKE_MODULE_PATH "${CMAKE_CURRENT_LIST_DIR}")

if(TARGET amr_policy::amr_policy)
  return()
endif()

find_program(AMR_POLICY_COMMAND amr-policy
             HINTS "${CMAKE_CURRENT_LIST_DIR}/../../../../../../../bin")

function(_amr_policy_ask option result)
  execute_process(
    COMMAND "${AMR_POLICY_COMMAND}" config ${option} --lines
    RESULT_VARIABLE status
    OUTPUT_VARIABLE output
    ERROR_VARIABLE problem
    OUTPUT_STRIP_TRAILING_WHITESPACE)
  if(NOT status EQUAL 0)
    set(_amr_policy_problem "`${AMR_POLICY_COMMAND} config` failed: ${problem}" PARENT_SCOPE)
  endif()
  string(REPLACE "\n" ";" output "${output}")
  set(${result} "${output}" PARENT_SCOPE)
endfunction()

set(_amr_policy_problem "")
set(_amr_policy_folder "")
if(AMR_POLICY_COMMAND)
  _amr_policy_ask(--cmake-dir _amr_policy_folder)
  _amr_policy_ask(--cxxflags _amr_policy_cxxflags)
  _amr_policy_ask(--ldflags _amr_policy_ldflags)
endif()
get_filename_component(_amr_policy_here "${CMAKE_CURRENT_LIST_DIR}" REALPATH)
if(NOT _amr_policy_problem AND NOT _amr_policy_folder STREQUAL _amr_policy_here)
  set(_amr_policy_problem "found no amr-policy command that belongs to ${_amr_policy_here}: \
give its path as -DAMR_POLICY_COMMAND=")
endif()
if(_amr_policy_problem)
  set(amr_policy_FOUND FALSE)
  set(amr_policy_NOT_FOUND_MESSAGE "${_amr_policy_problem}")
  return()
endif()

# The flags hold a checksum of the headers, so an upgrade must configure anew.
file(GLOB_RECURSE _amr_policy_headers "${_amr_policy_here}/../include/*.hpp")
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${_amr_policy_headers})

add_library(amr_policy::headers INTERFACE IMPORTED)
set_target_properties(amr_policy::headers PROPERTIES
  INTERFACE_COMPILE_FEATURES cxx_std_17
  INTERFACE_COMPILE_DEFINITIONS AMR_POLICY_SEPARATE
  INTERFACE_INCLUDE_DIRECTORIES "${_amr_policy_here}/../include")

add_library(amr_policy::amr_policy INTERFACE IMPORTED)
set_target_properties(amr_policy::amr_policy PROPERTIES
  INTERFACE_SOURCES "${_amr_policy_here}/../amr_policy.cpp"
  INTERFACE_COMPILE_OPTIONS "$<$<COMPILE_LANGUAGE:CXX>:${_amr_policy_cxxflags}>"
  INTERFACE_LINK_LIBRARIES "amr_policy::headers;${_amr_policy_ldflags}")
