# The CUDA module plans and launches the kernels, and carries their source. NVRTC compiles that on
# the user's machine, for the GPU at hand. So this needs nothing of CUDA, and no list of GPUs.
option(UTP_CUDA "Build the CUDA module" ON)
if(NOT UTP_CUDA OR NOT CMAKE_SYSTEM_NAME STREQUAL "Linux")
  return()
endif()

set(root ${PROJECT_SOURCE_DIR})
file(GLOB_RECURSE headers CONFIGURE_DEPENDS ${root}/csrc/core/*.h ${root}/csrc/cuda/*.h)
add_custom_command(
  OUTPUT source.cpp
  COMMAND Python::Interpreter ${root}/csrc/cuda/embed.py ${root}/csrc/cuda/kernel.cu source.cpp
  DEPENDS embed.py kernel.cu ${headers} ${root}/torch_utp/_runtime/thresholds.inc)

pybind11_add_module(_cuda MODULE NO_EXTRAS module.cpp launch.cpp plan.cpp driver.cpp source.cpp)
target_compile_options(_cuda PRIVATE -O1 -Wall -Wextra $<$<BOOL:${UTP_WERROR}>:-Werror>)
target_link_libraries(_cuda PRIVATE ${CMAKE_DL_LIBS})
