# GNU Radio from conda-forge, and all that gr-sparsechan needs beside it; see docs/install.md.
name: sparsechan
channels:
  - conda-forge
  - nodefaults
dependencies:
  - gnuradio-core>=3.10.12
  - gnuradio-grc
  - gnuradio-qtgui
  - gnuradio-soapy
  - gnuradio-uhd
  - pyqtgraph
  - qwt=6.3.0=*_0  # Later builds use Qt 6, and then GNU Radio's Qt 5 sinks abort.
  - soapysdr
  - h5py
  - matplotlib-base
  - scipy
  - pip
  # For the C++ kernel, with the system's compiler.
  - cmake
  - eigen
  - fftw
  - ninja
