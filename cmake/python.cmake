# Choose the Python to build for, and the folder that its packages go to.

function(imports_gnuradio result candidate)
  execute_process(COMMAND "${candidate}" -c "import gnuradio.gr" RESULT_VARIABLE failed OUTPUT_QUIET ERROR_QUIET)
  if(failed)
    set(${result} FALSE PARENT_SCOPE)
  endif()
endfunction()

# The first python3 on the path is often not the one that GNU Radio was built for.
if(NOT Python_EXECUTABLE)
  string(REPLACE ":" ";" folders "$ENV{PATH}")
  foreach(folder IN LISTS folders)
    set(usable TRUE)
    imports_gnuradio(usable "${folder}/python3")
    if(usable)
      set(Python_EXECUTABLE "${folder}/python3" CACHE FILEPATH "The Python to build for")
      break()
    endif()
  endforeach()
endif()
find_package(Python 3.10 REQUIRED COMPONENTS Interpreter)

if(SKBUILD)
  set(GR_PYTHON_DIR .)
elseif(NOT GR_PYTHON_DIR)
  # A folder under the prefix that this Python already searches, or else the usual one.
  execute_process(
    COMMAND "${Python_EXECUTABLE}" -c "
import os, site, sys
prefix = os.path.join(sys.argv[1], 'lib', '')
known = [os.path.relpath(folder, sys.argv[1]) for folder in site.getsitepackages() if folder.startswith(prefix)]
print(known[0] if known else 'lib/python%d.%d/site-packages' % sys.version_info[:2], end='')"
      "${CMAKE_INSTALL_PREFIX}"
    OUTPUT_VARIABLE GR_PYTHON_DIR)
endif()
