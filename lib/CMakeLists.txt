file(GLOB sources CONFIGURE_DEPENDS *.cpp)
find_package(Threads REQUIRED)
pybind11_add_module(_native NO_EXTRAS ${sources})
target_compile_features(_native PRIVATE cxx_std_17)
target_include_directories(_native PRIVATE "${PROJECT_SOURCE_DIR}/include")
target_include_directories(_native SYSTEM PRIVATE "${FFTW_INCLUDE_DIR}")
target_link_libraries(_native PRIVATE
  Eigen3::Eigen Threads::Threads "${FFTW_DOUBLE_THREADS}" "${FFTW_SINGLE_THREADS}" "${FFTW_DOUBLE}" "${FFTW_SINGLE}")

# Most of a source's time goes on pybind11. With CMAKE_UNITY_BUILD, those whose names are in a namespace called after
# the file are compiled as one, and pay that once.
set_target_properties(_native PROPERTIES UNITY_BUILD_BATCH_SIZE 0)
foreach(source IN LISTS sources)
  get_filename_component(name "${source}" NAME_WE)
  file(STRINGS "${source}" own_namespace REGEX "^namespace sparsechan.*::${name} {")
  if(NOT own_namespace)
    set_source_files_properties("${source}" PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)
  endif()
endforeach()

# Complex products need not recover infinities, and marked loops may reorder their sums: both let loops vectorise.
include(CheckCXXCompilerFlag)
check_cxx_compiler_flag(-fcx-limited-range HAS_LIMITED_RANGE)
target_compile_options(_native PRIVATE -Wall -Wextra -fno-math-errno -fopenmp-simd
  $<$<BOOL:${HAS_LIMITED_RANGE}>:-fcx-limited-range>)
if(CMAKE_CXX_COMPILER_ID MATCHES Clang)
  # Clang would warn of each marked loop that it leaves as it is, and of each & that stands for && to avoid a branch.
  target_compile_options(_native PRIVATE -Wno-unknown-warning-option -Wno-pass-failed -Wno-bitwise-instead-of-logical)
  target_precompile_headers(_native PRIVATE <sparsechan/binding.h>)  # Most of its time would go on pybind11.
endif()
if(SPARSECHAN_WERROR)
  target_compile_options(_native PRIVATE -Werror)
endif()
if(SPARSECHAN_SANITIZE)
  target_compile_options(_native PRIVATE -O0 -UNDEBUG -fsanitize=address,undefined -fno-sanitize-recover=all)
  target_link_options(_native PRIVATE -fsanitize=address,undefined)
  # Sanitizers make compiling slow, so this build parses pybind11 once and has one instruction set.
  target_precompile_headers(_native PRIVATE <sparsechan/binding.h>)
  target_compile_options(_native PRIVATE "-Dtarget_clones(...)=")
endif()

install(TARGETS _native LIBRARY DESTINATION "${GR_PYTHON_DIR}/sparsechan/kernel")
