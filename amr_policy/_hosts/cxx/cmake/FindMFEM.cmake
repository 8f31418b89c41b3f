# find_package(MFEM), after find_package(amr_policy), defines the target `mfem` for any MFEM.
#
# One that was built with CMake has its own MFEMConfig.cmake, and that is used. One that was built
# with make, as conda-forge's is, has only config.mk. MFEM_DIR is then the prefix of its
# `make install`, or the folder that it was built in.

include(FindPackageHandleStandardArgs)

if(MFEM_DIR AND NOT EXISTS "${MFEM_DIR}/MFEMConfig.cmake")
  find_file(MFEM_CONFIG_MK config.mk PATHS "${MFEM_DIR}" PATH_SUFFIXES share/mfem config
            NO_DEFAULT_PATH)
endif()
if(NOT MFEM_CONFIG_MK)
  find_package(MFEM ${MFEM_FIND_VERSION} CONFIG QUIET)
  if(MFEM_FOUND)
    return()
  endif()
  find_file(MFEM_CONFIG_MK share/mfem/config.mk PATHS ${CMAKE_PREFIX_PATH} ENV CMAKE_PREFIX_PATH
            ENV CONDA_PREFIX /usr/local /usr NO_DEFAULT_PATH)
endif()

# The values refer to each other and may call make's functions, so make has to expand them.
function(_mfem_ask name result)
  execute_process(
    COMMAND "${MFEM_MAKE}" -s --no-print-directory -f "${MFEM_CONFIG_MK}"
            --eval "show: ; @: $(info $(strip $(${name})))" show
    OUTPUT_VARIABLE value
    OUTPUT_STRIP_TRAILING_WHITESPACE)
  separate_arguments(value UNIX_COMMAND "${value}")
  set(${result} "${value}" PARENT_SCOPE)
endfunction()

find_program(MFEM_MAKE NAMES gmake make)
if(MFEM_CONFIG_MK AND MFEM_MAKE)
  _mfem_ask(MFEM_VERSION_STRING MFEM_VERSION)
  _mfem_ask(MFEM_USE_MPI MFEM_USE_MPI)
  _mfem_ask(MFEM_LIBS _mfem_libraries)
endif()
find_package_handle_standard_args(MFEM
  REQUIRED_VARS MFEM_CONFIG_MK MFEM_MAKE _mfem_libraries
  VERSION_VAR MFEM_VERSION
  REASON_FAILURE_MESSAGE "Give as -DMFEM_DIR= the folder with MFEMConfig.cmake, or the prefix that \
has share/mfem/config.mk.")
if(NOT MFEM_FOUND OR TARGET mfem)
  return()
endif()

_mfem_ask(MFEM_INCFLAGS _mfem_flags)
set(MFEM_INCLUDE_DIRS "")
foreach(_mfem_flag IN LISTS _mfem_flags)
  # A packaged MFEM also names folders of the machine that built it.
  if(_mfem_flag MATCHES "^(-I|-isystem)?(/.+)")
    if(IS_DIRECTORY "${CMAKE_MATCH_2}")
      list(APPEND MFEM_INCLUDE_DIRS "${CMAKE_MATCH_2}")
    endif()
  endif()
endforeach()

# Of MFEM's own compiler flags, only these two kinds matter to its headers.
_mfem_ask(MFEM_CXXFLAGS _mfem_flags)
list(FILTER _mfem_flags INCLUDE REGEX "^-D|openmp")
set(_mfem_openmp ${_mfem_flags})
list(FILTER _mfem_openmp EXCLUDE REGEX "^-D")

# config.mk leaves MPI's flags to MPI's compiler wrapper. Prefer one that was installed with MFEM.
if(MFEM_USE_MPI)
  _mfem_ask(MFEM_HOST_CXX _mfem_compiler)
  _mfem_ask(MFEM_PREFIX _mfem_prefix)
  list(GET _mfem_compiler -1 _mfem_compiler)
  find_program(MPI_CXX_COMPILER "${_mfem_compiler}" HINTS "${_mfem_prefix}/bin")
  find_package(MPI REQUIRED COMPONENTS CXX)
  list(APPEND _mfem_libraries MPI::MPI_CXX)
endif()

add_library(mfem INTERFACE IMPORTED)
set_target_properties(mfem PROPERTIES
  INTERFACE_INCLUDE_DIRECTORIES "${MFEM_INCLUDE_DIRS}"
  INTERFACE_COMPILE_OPTIONS "${_mfem_flags}"
  INTERFACE_LINK_LIBRARIES "${_mfem_libraries};${_mfem_openmp}")
set(MFEM_LIBRARIES mfem)
