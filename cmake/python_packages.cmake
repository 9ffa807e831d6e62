# Unlike pip, CMake installs no dependencies. Say which of those in pyproject.toml this Python lacks.

file(READ "${PROJECT_SOURCE_DIR}/pyproject.toml" project_file)
string(REGEX MATCH "\ndependencies = \\[([^]]*)\\]" ignored "${project_file}")
string(REGEX MATCHALL "[a-z][a-z0-9_-]+" packages "${CMAKE_MATCH_1}")
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c "
import importlib.util, sys
print(*(name for name in sys.argv[1:] if not importlib.util.find_spec(name.replace('pyyaml', 'yaml'))), end='')"
    ${packages}
  OUTPUT_VARIABLE missing_packages)
if(missing_packages)
  message(WARNING "sparsechan will not run until ${Python_EXECUTABLE} has these Python packages:\n"
                  "  ${missing_packages}\n"
                  "Install them from your distribution or with pip, keeping its NumPy; see docs/install.md.")
endif()
