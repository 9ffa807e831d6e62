# The package carries its own copy of the block definitions, so that a pip install can add them to the palette.
install(DIRECTORY grc DESTINATION "${GR_PYTHON_DIR}/sparsechan" FILES_MATCHING PATTERN "*.yml")
if(SKBUILD)
  return()
endif()

install(DIRECTORY python/sparsechan python/gnuradio DESTINATION "${GR_PYTHON_DIR}"
        PATTERN "__pycache__" EXCLUDE PATTERN "*.so" EXCLUDE)
set(print_methods "import json, runpy, sys; print(json.dumps(runpy.run_path(sys.argv[1])['GRID_METHODS']), end='')")
execute_process(OUTPUT_VARIABLE methods
  COMMAND "${Python_EXECUTABLE}" -c "${print_methods}"
  "${PROJECT_SOURCE_DIR}/python/sparsechan/estimation/methods/__init__.py")
file(GLOB definitions RELATIVE "${PROJECT_SOURCE_DIR}" CONFIGURE_DEPENDS grc/*.yml)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS
  ${definitions} python/sparsechan/estimation/methods/__init__.py)
foreach(definition IN LISTS definitions)
  file(READ "${definition}" text)
  string(REPLACE "[auto]  # Installing adds the other methods." "${methods}" text "${text}")
  file(WRITE "${PROJECT_BINARY_DIR}/${definition}" "${text}")
  install(FILES "${PROJECT_BINARY_DIR}/${definition}" DESTINATION share/gnuradio/grc/blocks)
endforeach()
install(DIRECTORY examples/ DESTINATION share/gnuradio/examples/sparsechan)
configure_file(cmake/sparsechan.in sparsechan @ONLY)
install(PROGRAMS "${PROJECT_BINARY_DIR}/sparsechan" DESTINATION bin)
