# Builds mglm/kernels/cpp once for each instruction set. If this fails, pyproject.toml installs mglm without it.
cmake_minimum_required(VERSION 3.18...4.1)
project(mglm LANGUAGES CXX)

set(MGLM_SETS "" CACHE STRING "The instruction sets to build; by default, all that suit the platform")
set(MGLM_BASELINE_LANES 2 CACHE STRING "The doubles in a baseline vector; 1 needs no vector extension")
option(MGLM_SANITIZE "Build with the address and undefined-behaviour sanitisers" OFF)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)

include(CheckCXXSourceCompiles)
check_cxx_source_compiles("
#if !defined(__GNUC__) || !defined(__x86_64__)
#error
#endif
int main() { return __builtin_cpu_supports(\"avx512vl\"); }" MGLM_X86)
if(NOT MGLM_SETS)
  set(MGLM_SETS baseline)
  if(MGLM_X86)
    list(APPEND MGLM_SETS avx2 avx512)
  endif()
endif()

set(lanes_baseline ${MGLM_BASELINE_LANES})
set(lanes_avx2 4)
set(lanes_avx512 8)
set(flags_avx2 -mavx2 -mfma)
set(flags_avx512 ${flags_avx2} -mavx512f -mavx512dq -mavx512vl)
if(MSVC)
  set(lanes_baseline 1)
  set(flags /utf-8 /bigobj)
else()
  # Never -ffast-math: the kernels rely on infinities, on NaN and on the order of their sums.
  # They make their own vectors, and GCC 12 crashes in looking for more.
  set(flags -fno-math-errno -fno-trapping-math -fno-tree-slp-vectorize -Wall -Wextra)
  if(CMAKE_CXX_COMPILER_ID STREQUAL GNU)
    # On x86, GCC interleaves the two chains of `by_vectors` only if it is asked to.
    list(APPEND flags -fschedule-insns -fsched-pressure)
  endif()
endif()
if(MGLM_SANITIZE)
  add_compile_options(-fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all -g1)
  add_link_options(-fsanitize=address,undefined)
  # nanobind is not optimised. The kernels are, because the check of objects' sizes needs it, but inlining is not
  # forced: that compiles the same checks again at every call.
  add_compile_options(-O0)
  list(APPEND flags -O1 -Dalways_inline=)
endif()

foreach(name IN LISTS MGLM_SETS)
  nanobind_add_module(_${name} NOMINSIZE NB_SUPPRESS_WARNINGS NB_DOMAIN mglm mglm/kernels/cpp/module.cpp)
  target_compile_definitions(_${name} PRIVATE MGLM_MODULE=_${name} MGLM_LANES=${lanes_${name}})
  target_compile_options(_${name} PRIVATE ${flags} ${flags_${name}})
  install(TARGETS _${name} LIBRARY DESTINATION mglm/kernels)
endforeach()
