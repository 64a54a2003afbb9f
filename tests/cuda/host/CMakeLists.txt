# csrc/cuda, unchanged, as two Python modules for the host: thread/_cuda and address/_cuda.
cmake_minimum_required(VERSION 3.24)
project(torch_utp_host_runner LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)

find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)

set(csrc ${CMAKE_CURRENT_SOURCE_DIR}/../../../csrc)
include_directories(. ${csrc})
# Without optimization the build is quick, and every access in the source reaches the sanitizer.
add_compile_options(-O0 -g1 -ffp-contract=off -Wall -Wextra -Werror)
set_source_files_properties(${csrc}/cuda/kernels.cu PROPERTIES LANGUAGE CXX)

add_library(common OBJECT ${csrc}/cuda/module.cpp ${csrc}/cuda/launch.cpp runtime.cpp threads.cpp)
target_compile_definitions(common PRIVATE UTP_ARCHITECTURES="host")
target_link_libraries(common PRIVATE pybind11::module)

function(add_runner name sanitizers)
  set(flags -fsanitize=${sanitizers} -fno-sanitize-recover=all)
  add_library(${name} MODULE ${csrc}/cuda/plan.cpp)
  set_target_properties(${name} PROPERTIES PREFIX "" OUTPUT_NAME _cuda SUFFIX .so
                                           LIBRARY_OUTPUT_DIRECTORY ${name})
  target_compile_options(${name} PRIVATE ${flags})
  target_link_options(${name} PRIVATE ${flags})
  target_link_libraries(${name} PRIVATE common)
  foreach(real float double)
    add_library(${name}_${real} OBJECT ${csrc}/cuda/kernels.cu)
    target_compile_definitions(${name}_${real} PRIVATE UTP_REAL=${real})
    target_compile_options(${name}_${real} PRIVATE ${flags})
    target_link_libraries(${name} PRIVATE ${name}_${real})
  endforeach()
endfunction()

add_runner(thread thread)
add_runner(address address,undefined,float-cast-overflow)
