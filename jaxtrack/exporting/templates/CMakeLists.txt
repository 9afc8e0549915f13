# @SIGNATURE@
# Build this folder alone, or name it in add_subdirectory and link to the target jaxtrack.
cmake_minimum_required(VERSION 3.16)
project(jaxtrack LANGUAGES C)
include(CheckCCompilerFlag)

set(JAXTRACK_ARCH "x86-64-v3" CACHE STRING
    "The oldest CPU that will run the fit, as for -march. The default needs AVX2. Empty for any.")

add_library(jaxtrack jaxtrack.c)
target_include_directories(jaxtrack PUBLIC "${CMAKE_CURRENT_SOURCE_DIR}")
set_target_properties(jaxtrack PROPERTIES C_STANDARD 99 POSITION_INDEPENDENT_CODE ON)
if(CMAKE_C_COMPILER_ID MATCHES "GNU|Clang")
  target_link_libraries(jaxtrack PRIVATE m)
  # Whatever the build type: the fit is slow without these, and its debugging information is large.
  target_compile_options(jaxtrack PRIVATE -O2 -g0 -fno-fast-math -fno-math-errno -fno-trapping-math
                                          -ffp-contract=fast)
  string(MAKE_C_IDENTIFIER "JAXTRACK_KNOWS_${JAXTRACK_ARCH}" known)
  check_c_compiler_flag("-march=${JAXTRACK_ARCH}" ${known})
  if(JAXTRACK_ARCH AND ${known})
    target_compile_options(jaxtrack PRIVATE "-march=${JAXTRACK_ARCH}")
  else()
    message(STATUS "jaxtrack is built for the compiler's default CPU.")
  endif()
endif()

if(CMAKE_SOURCE_DIR STREQUAL CMAKE_CURRENT_SOURCE_DIR)
  add_executable(jaxtrack_example example.c)
  target_link_libraries(jaxtrack_example PRIVATE jaxtrack)
endif()
