cmake_minimum_required(VERSION 3.24)
project(torch_utp LANGUAGES CXX)

option(UTP_WERROR "Treat compiler warnings as errors" OFF)
option(UTP_SANITIZE "Build the CPU module with ASan and UBSan" OFF)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)

find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)
find_package(OpenMP COMPONENTS CXX)

# The kernels spell out their fused multiply-adds, so that every code path rounds alike.
add_library(utp_options INTERFACE)
# -O3 takes half as long again to compile, and is no faster.
target_compile_options(utp_options INTERFACE -O2 $<$<CXX_COMPILER_ID:GNU>:-fpeel-loops>)
target_compile_options(utp_options INTERFACE -Wall -Wextra -ffp-contract=off -fno-math-errno
                                             -fno-trapping-math $<$<BOOL:${UTP_WERROR}>:-Werror>)
if(UTP_SANITIZE)
  set(sanitizers -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all)
  target_compile_options(utp_options INTERFACE ${sanitizers} -O1)
  target_link_options(utp_options INTERFACE ${sanitizers})
endif()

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
    target_compile_options(${target}_${real} PRIVATE ${ARGN})
    target_link_libraries(${target}_${real} PRIVATE utp_options)
    target_link_libraries(_cpu PRIVATE ${target}_${real})
  endforeach()
endfunction()

if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  target_compile_definitions(_cpu PRIVATE UTP_X86_TARGETS)
  add_instruction_set(avx512 -DUTP_TINY_SIZES -mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma)
  add_instruction_set(avx2 -DUTP_TINY_SIZES -mavx2 -mfma)
  add_instruction_set(baseline)
else()
  add_instruction_set(baseline -DUTP_TINY_SIZES)
endif()

add_subdirectory(csrc/cuda)
