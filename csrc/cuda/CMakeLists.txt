# The CUDA module. It is built whenever nvcc is found, and needs no GPU or driver until it is used.
option(UTP_CUDA "Build the CUDA module if nvcc is found" ON)
if(NOT UTP_CUDA)
  return()
endif()

set(architectures "$ENV{TORCH_CUDA_ARCH_LIST}")
if(NOT architectures)
  set(architectures "7.5+PTX 8.0 9.0")
endif()
include(${CMAKE_CURRENT_SOURCE_DIR}/architectures.cmake)

if(NOT CMAKE_CUDA_COMPILER)
  if(DEFINED ENV{CUDACXX})
    set(nvcc $ENV{CUDACXX})
  else()
    find_program(nvcc nvcc HINTS ENV CUDA_HOME ENV CUDA_PATH PATHS /usr/local/cuda
                 PATH_SUFFIXES bin NO_CACHE)
  endif()
  if(NOT nvcc)
    message(STATUS "nvcc was not found, so CUDA tensors will use the blocked backend.")
    return()
  endif()
  # An nvcc that is too old, or that rejects the host's compiler, must not stop the install.
  file(WRITE ${CMAKE_CURRENT_BINARY_DIR}/probe.cu "static_assert(__CUDACC_VER_MAJOR__ >= 12);\n")
  if(DEFINED ENV{CUDAHOSTCXX})
    set(host_compiler -ccbin $ENV{CUDAHOSTCXX})
  endif()
  execute_process(COMMAND ${nvcc} ${host_compiler} -std=c++17 --ptx probe.cu
                  WORKING_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR}
                  RESULT_VARIABLE failed ERROR_VARIABLE complaint OUTPUT_QUIET)
  if(failed)
    message(WARNING "The CUDA module needs a working nvcc, version 12 or later, so CUDA tensors "
                    "will use the blocked backend. ${nvcc} said: ${complaint}")
    return()
  endif()
  set(CMAKE_CUDA_COMPILER ${nvcc} CACHE FILEPATH "The CUDA compiler" FORCE)
endif()

utp_gencode("${architectures}" gencode)
if(NOT gencode)
  return()
endif()
set(CMAKE_CUDA_ARCHITECTURES OFF)
set(CMAKE_CUDA_RUNTIME_LIBRARY Static)
set(CMAKE_CUDA_STANDARD 17)
set(CMAKE_CUDA_VISIBILITY_PRESET hidden)
enable_language(CUDA)

pybind11_add_module(_cuda MODULE NO_EXTRAS module.cpp launch.cpp plan.cpp)
string(REGEX REPLACE ".*\\[(.*)\\]" "\\1" codes ${gencode})
string(REPLACE "," " " codes ${codes})
target_compile_definitions(_cuda PRIVATE UTP_ARCHITECTURES="${codes}")
target_include_directories(_cuda SYSTEM PRIVATE ${CMAKE_CUDA_TOOLKIT_INCLUDE_DIRECTORIES})
target_compile_options(_cuda PRIVATE -O1 -Wall -Wextra $<$<BOOL:${UTP_WERROR}>:-Werror>)
# This runtime stays apart from the one that torch has loaded, whose version may differ.
target_link_options(_cuda PRIVATE LINKER:--exclude-libs,ALL)

foreach(real float double)
  add_library(cuda_${real} OBJECT kernels.cu)
  target_compile_definitions(cuda_${real} PRIVATE UTP_REAL=${real})
  # The kernels spell out their fused multiply-adds, so that every team rounds alike.
  target_compile_options(cuda_${real} PRIVATE --generate-code=${gencode} --fmad=false --threads=0)
  if(UTP_WERROR)
    target_compile_options(cuda_${real} PRIVATE --Werror=all-warnings -Xptxas=--warn-on-spills)
  endif()
  target_link_libraries(_cuda PRIVATE cuda_${real})
endforeach()
