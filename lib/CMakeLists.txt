file(GLOB sources CONFIGURE_DEPENDS *.cpp)
find_package(Threads REQUIRED)
pybind11_add_module(_native NO_EXTRAS ${sources})
target_compile_features(_native PRIVATE cxx_std_17)
target_include_directories(_native PRIVATE "${PROJECT_SOURCE_DIR}/include")
target_include_directories(_native SYSTEM PRIVATE "${FFTW_INCLUDE_DIR}")
target_link_libraries(_native PRIVATE
  Eigen3::Eigen Threads::Threads "${FFTW_DOUBLE_THREADS}" "${FFTW_SINGLE_THREADS}" "${FFTW_DOUBLE}" "${FFTW_SINGLE}")

# Complex products need not recover infinities, and marked loops may reorder their sums: both let loops vectorise.
target_compile_options(_native PRIVATE -Wall -Wextra -fno-math-errno -fopenmp-simd
  $<$<CXX_COMPILER_ID:GNU>:-fcx-limited-range>)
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
