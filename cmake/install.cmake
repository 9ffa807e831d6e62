# The package carries its own copy of the block definitions, so that a pip install can add them to the palette.
install(DIRECTORY grc DESTINATION "${GR_PYTHON_DIR}/sparsechan" FILES_MATCHING PATTERN "*.yml")
if(SKBUILD)
  return()
endif()

install(DIRECTORY python/sparsechan python/gnuradio DESTINATION "${GR_PYTHON_DIR}"
        PATTERN "__pycache__" EXCLUDE PATTERN "*.so" EXCLUDE)
install(DIRECTORY grc/ DESTINATION share/gnuradio/grc/blocks FILES_MATCHING PATTERN "*.yml")
install(DIRECTORY examples/ DESTINATION share/gnuradio/examples/sparsechan)
configure_file(cmake/sparsechan.in sparsechan @ONLY)
install(PROGRAMS "${PROJECT_BINARY_DIR}/sparsechan" DESTINATION bin)
