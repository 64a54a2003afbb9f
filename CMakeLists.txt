cmake_minimum_required(VERSION 3.24)
project(torch_utp LANGUAGES CXX)

option(UTP_WERROR "Treat compiler warnings as errors" OFF)
option(UTP_SANITIZE "Build the CPU module with ASan and UBSan" OFF)
option(UTP_BASELINE_ONLY "Leave out the AVX2 and AVX-512 kernels" OFF)
set(UTP_TINY_SIZES "" CACHE STRING "The instruction sets that unroll the smallest sizes, or none")
set(UTP_FLAGS "" CACHE STRING "Compiler flags that override those of the CPU module")

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)

find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)
find_package(OpenMP COMPONENTS CXX)

# The kernels spell out their fused multiply-adds, so that every code path rounds alike.
add_library(utp_options INTERFACE)
# -O3 is slower to compile, and no faster to run.
target_compile_options(utp_options INTERFACE -O2 $<$<CXX_COMPILER_ID:GNU>:-fpeel-loops>)
target_compile_options(utp_options INTERFACE -Wall -Wextra -ffp-contract=off -fno-math-errno
                                             -fno-trapping-math $<$<BOOL:${UTP_WERROR}>:-Werror>)
if(UTP_SANITIZE)
  set(sanitizers -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all)
  target_compile_options(utp_options INTERFACE ${sanitizers} -O1)
  target_link_options(utp_options INTERFACE ${sanitizers})
endif()
separate_arguments(overrides UNIX_COMMAND "${UTP_FLAGS}")
target_compile_options(utp_options INTERFACE ${overrides})

pybind11_add_module(_cpu MODULE NO_EXTRAS csrc/cpu/module.cpp csrc/cpu/batch.cpp)
target_link_libraries(_cpu PRIVATE utp_options)
if(OpenMP_CXX_FOUND)
  target_link_libraries(_cpu PRIVATE OpenMP::OpenMP_CXX)
else()
  message(WARNING "OpenMP was not found, so the CPU kernels will use one thread.")
endif()

# One build of the kernels for each instruction set and type. The module picks one at run time.
function(add_instruction_set target)
  foreach(real float double)
    add_library(${target}_${real} OBJECT csrc/cpu/instances.cpp)
    target_compile_definitions(${target}_${real} PRIVATE UTP_TARGET=${target} UTP_REAL=${real})
    if(target IN_LIST tiny_sets)
      target_compile_definitions(${target}_${real} PRIVATE UTP_TINY_SIZES)
    endif()
    target_compile_options(${target}_${real} PRIVATE ${ARGN})
    target_link_libraries(${target}_${real} PRIVATE utp_options)
    target_link_libraries(_cpu PRIVATE ${target}_${real})
  endforeach()
endfunction()

# Unrolling the tiny sizes is slow to compile, so by default the last resort goes without.
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT UTP_BASELINE_ONLY)
  set(tiny_sets avx512 avx2)
  set(has_x86_targets ON)
else()
  set(tiny_sets baseline)
endif()
if(UTP_TINY_SIZES)
  set(tiny_sets ${UTP_TINY_SIZES})
endif()

if(has_x86_targets)
  target_compile_definitions(_cpu PRIVATE UTP_X86_TARGETS)
  add_instruction_set(avx512 -mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma)
  add_instruction_set(avx2 -mavx2 -mfma)
endif()
add_instruction_set(baseline)

add_subdirectory(csrc/cuda)

# setup.py installs this component, with the package's directory as the prefix.
foreach(module _cpu _cuda)
  if(TARGET ${module})
    install(TARGETS ${module} LIBRARY DESTINATION . COMPONENT modules)
  endif()
endforeach()
