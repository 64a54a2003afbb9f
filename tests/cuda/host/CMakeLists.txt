# An imaginary libcuda.so.1 with the kernels of csrc/cuda, unchanged, for each sanitizer.
cmake_minimum_required(VERSION 3.24)
project(torch_utp_host_runner LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)

set(csrc ${CMAKE_CURRENT_SOURCE_DIR}/../../../csrc)
include_directories(. ${csrc})
# Without optimization the build is quick, and every access in the source reaches the sanitizer.
add_compile_options(-O0 -g1 -ffp-contract=off -Wall -Wextra -Werror)
add_library(threads OBJECT threads.cpp)

function(add_driver name sanitizers real)
  set(flags -fsanitize=${sanitizers} -fno-sanitize-recover=all)
  add_library(${name} MODULE driver.cpp ${csrc}/cuda/kernel.cu)
  set_target_properties(${name} PROPERTIES OUTPUT_NAME cuda SUFFIX .so.1
                                           LIBRARY_OUTPUT_DIRECTORY ${name})
  target_compile_definitions(${name} PRIVATE UTP_REAL=${real})
  target_link_options(${name} PRIVATE ${flags})
  target_link_libraries(${name} PRIVATE threads)
  set_target_properties(${name} PROPERTIES SANITIZERS "${flags}")
endfunction()

set_source_files_properties(
  ${csrc}/cuda/kernel.cu PROPERTIES LANGUAGE CXX COMPILE_OPTIONS
                                    "-include;language.h;$<TARGET_PROPERTY:SANITIZERS>")
add_driver(thread thread double)
add_driver(address address,undefined,float-cast-overflow float)
