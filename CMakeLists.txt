cmake_minimum_required(VERSION 3.24)
project(torch_utp LANGUAGES CXX)

option(UTP_WERROR "Treat compiler warnings as errors" OFF)
option(UTP_SANITIZE "Build the CPU module with ASan and UBSan" OFF)
option(UTP_BASELINE_ONLY "Leave out the AVX2 and AVX-512 kernels" OFF)
set(UTP_INSTRUCTION_SETS "native" CACHE STRING "Beside the baseline: native, all, or some of avx512;avx2")
set(UTP_TINY_SIZES "" CACHE STRING "The instruction sets that unroll the smallest sizes, or none")
set(UTP_FLAGS "" CACHE STRING "Compiler flags that override those of the CPU module")

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)

find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)

# The kernels spell out their fused multiply-adds, so that every code path rounds alike.
add_library(utp_options INTERFACE)
# -O3 is slower to compile, and no faster to run. -O1 saves a third of the wait, and costs up to 30%.
target_compile_options(utp_options INTERFACE -O2 $<$<CXX_COMPILER_ID:GNU>:-fpeel-loops>)
target_compile_options(utp_options INTERFACE -Wall -Wextra -ffp-contract=off -fno-math-errno
                                             -fno-trapping-math $<$<BOOL:${UTP_WERROR}>:-Werror>)
if(UTP_SANITIZE)
  set(sanitizers -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all)
  # These would double the time of the build, and a bad pointer still stops ASan where it is used.
  list(APPEND sanitizers -fno-sanitize=null,alignment,pointer-overflow,object-size,vptr,nonnull-attribute)
  target_compile_options(utp_options INTERFACE ${sanitizers} -O1
                         $<$<CXX_COMPILER_ID:GNU>:--param=asan-instrumentation-with-call-threshold=0>)
  target_link_options(utp_options INTERFACE ${sanitizers})
endif()
separate_arguments(overrides UNIX_COMMAND "${UTP_FLAGS}")
target_compile_options(utp_options INTERFACE ${overrides})

pybind11_add_module(_cpu MODULE NO_EXTRAS csrc/cpu/module.cpp csrc/cpu/batch.cpp)
target_link_libraries(_cpu PRIVATE utp_options)
if(NOT APPLE)
  find_package(OpenMP COMPONENTS CXX)
endif()
if(APPLE AND CMAKE_CXX_COMPILER_ID MATCHES "Clang")
  # torch brings its own runtime, and a second one aborts the process. So link none, and find
  # torch's at import. Apple's Clang can generate the calls, but lacks the header.
  file(CONFIGURE OUTPUT openmp/omp.h CONTENT
       "extern \"C\" int omp_get_thread_num(), omp_get_num_threads();\n")
  target_include_directories(_cpu PRIVATE ${CMAKE_CURRENT_BINARY_DIR}/openmp)
  target_compile_options(_cpu PRIVATE "SHELL:-Xclang -fopenmp")
  target_link_options(_cpu PRIVATE "SHELL:-undefined dynamic_lookup")
elseif(OpenMP_CXX_FOUND)
  target_link_libraries(_cpu PRIVATE OpenMP::OpenMP_CXX)
else()
  message(WARNING "OpenMP was not found, so the CPU kernels will use one thread.")
endif()

# One build of the kernels for each instruction set and type. The module picks one at run time.
function(add_instruction_set target)
  target_compile_definitions(_cpu PRIVATE UTP_WITH_${target})
  foreach(real float double)
    foreach(group 0 1 2 products)
      set(part ${target}_${real}_${group})
      if(group STREQUAL products)
        add_library(${part} OBJECT csrc/cpu/products.cpp)
      else()
        add_library(${part} OBJECT csrc/cpu/instances.cpp)
      endif()
      target_compile_definitions(${part} PRIVATE UTP_TARGET=${target} UTP_REAL=${real} UTP_GROUP=${group})
      if(target IN_LIST tiny_sets)
        target_compile_definitions(${part} PRIVATE UTP_TINY_SIZES)
      endif()
      target_compile_options(${part} PRIVATE ${flags_${target}})
      target_link_libraries(${part} PRIVATE utp_options ${ARGN})
      target_link_libraries(_cpu PRIVATE ${part})
    endforeach()
  endforeach()
endfunction()

# GCC copies a struct of AVX2 registers in halves, and a load of the whole must then wait for both.
include(CheckCXXCompilerFlag)
check_cxx_compiler_flag(-mmove-max=256 has_whole_moves)
if(has_whole_moves)
  set(whole_moves -mmove-max=256 -mstore-max=256)
endif()
set(flags_avx512 -mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma)
set(flags_avx2 -mavx2 -mfma ${whole_moves})
execute_process(COMMAND ${CMAKE_CXX_COMPILER} -march=native -dM -E -x c++ /dev/null
                OUTPUT_VARIABLE macros ERROR_QUIET)
if(CMAKE_CROSSCOMPILING OR NOT macros)
  set(native avx512 avx2)
elseif(macros MATCHES "__AVX512VL__")
  set(native avx512)
elseif(macros MATCHES "__AVX2__" AND macros MATCHES "__FMA__")
  set(native avx2)
endif()

if(UTP_BASELINE_ONLY OR NOT CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  set(sets "")
elseif(UTP_INSTRUCTION_SETS STREQUAL "all")
  set(sets avx512 avx2)
elseif(UTP_INSTRUCTION_SETS STREQUAL "native")
  set(sets ${native})
else()
  set(sets ${UTP_INSTRUCTION_SETS})
endif()

# Unrolling the tiny sizes is slow to compile, so by default the last resort goes without.
if(UTP_TINY_SIZES STREQUAL "native")
  set(tiny_sets ${native})
elseif(UTP_TINY_SIZES)
  set(tiny_sets ${UTP_TINY_SIZES})
elseif(sets)
  set(tiny_sets ${sets})
else()
  set(tiny_sets baseline)
endif()

foreach(target IN LISTS sets)
  if(NOT DEFINED flags_${target})
    message(FATAL_ERROR "UTP_INSTRUCTION_SETS names ${target}. Use native, all, avx512 or avx2.")
  endif()
  add_instruction_set(${target})
endforeach()
# Beside a better instruction set, the last resort is built for a short wait and not for speed.
add_library(utp_fallback INTERFACE)
if(sets AND NOT UTP_FLAGS AND NOT UTP_SANITIZE)
  target_compile_options(utp_fallback INTERFACE -O1 $<$<CXX_COMPILER_ID:GNU>:-fno-peel-loops>)
  target_compile_definitions(utp_fallback INTERFACE UTP_FALLBACK)
endif()
add_instruction_set(baseline utp_fallback)

# The entrywise recurrences of jet, which works without them.
pybind11_add_module(_entrywise MODULE NO_EXTRAS csrc/entrywise/module.cpp)
target_link_libraries(_entrywise PRIVATE utp_options $<TARGET_NAME_IF_EXISTS:OpenMP::OpenMP_CXX>)
target_compile_options(_entrywise PRIVATE ${whole_moves})

add_subdirectory(csrc/cuda)

# setup.py installs this component, with the package's directory as the prefix.
foreach(module _cpu _entrywise _cuda)
  if(TARGET ${module})
    install(TARGETS ${module} LIBRARY DESTINATION . COMPONENT modules)
  endif()
endforeach()
