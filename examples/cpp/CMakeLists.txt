# cmake -S examples/cpp -B build -Damr_policy_DIR=$(amr-policy config --cmake-dir) \
#       -DMFEM_DIR=<the folder with MFEMConfig.cmake, or the prefix of MFEM's make install>
# cmake --build build
cmake_minimum_required(VERSION 3.18)
project(amr_policy_examples LANGUAGES CXX)

find_package(amr_policy REQUIRED)  # first, so that an MFEM with only config.mk is found too
find_package(MFEM 4.8 REQUIRED)

# The MFEM in PyMFEM's wheel names a zlib of the machine that built it, and has no need of that.
if(MFEM_DIR MATCHES "/mfem/external/ser/")
  set_target_properties(mfem PROPERTIES INTERFACE_LINK_LIBRARIES "")
endif()

# One program needs only target_link_libraries(app PRIVATE mfem amr_policy::amr_policy).
# Several can share the compiled controller.
add_library(controller STATIC)
target_link_libraries(controller PRIVATE amr_policy::amr_policy PUBLIC amr_policy::headers mfem)

set(examples poisson output hp advection)
if(MFEM_USE_MPI)
  list(APPEND examples parallel_heat)
endif()

foreach(example IN LISTS examples)
  add_executable(${example} ${example}.cpp)
  target_link_libraries(${example} PRIVATE controller)
endforeach()
