# cmake -S examples/cpp -B build -Damr_policy_DIR=$(amr-policy config --cmake-dir) \
#       -DMFEM_DIR=<the folder with MFEMConfig.cmake>
# cmake --build build
cmake_minimum_required(VERSION 3.18)
project(amr_policy_examples LANGUAGES CXX)

find_package(MFEM 4.8 REQUIRED)
find_package(amr_policy REQUIRED)

# The MFEM in PyMFEM's wheel names a zlib of the machine that built it, and has no need of that.
if(MFEM_DIR MATCHES "/mfem/external/ser/")
  set_target_properties(mfem PROPERTIES INTERFACE_LINK_LIBRARIES "")
endif()

# One program needs only target_link_libraries(app PRIVATE mfem amr_policy::amr_policy).
# Several can share the compiled controller.
add_library(controller STATIC)
target_link_libraries(controller PRIVATE amr_policy::amr_policy PUBLIC amr_policy::headers mfem)

foreach(example poisson advection)
  add_executable(${example} ${example}.cpp)
  target_link_libraries(${example} PRIVATE controller)
endforeach()
