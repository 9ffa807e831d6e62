import json
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.timeout(1800)


def as_in_the_checkout():
    """The CMake settings of ./dev's build, with which a build elsewhere comes from the compiler's cache."""
    cache = Path(__file__).parents[2] / "build/CMakeCache.txt"
    found = re.findall(r"^(pybind11_DIR|SPARSECHAN_WERROR):\w+=(.*)", cache.read_text() if cache.exists() else "", re.M)
    return [f"{name}={value}" for name, value in found]


CACHED_BUILD = ["-Cbuild-dir=build", *(f"-Ccmake.define.{setting}" for setting in as_in_the_checkout())]
NO_COMPILER = {"CXX": "/nonexistent/c++", "CC": "/nonexistent/cc"}

PROBE = """
import json, numpy, sparsechan, gnuradio.sparsechan
from sparsechan.blocks.palette import definitions
gnuradio.sparsechan.receiver
places = [sparsechan.__file__, gnuradio.sparsechan.__file__, *map(str, definitions())]
print(json.dumps({"kernel": sparsechan.kernel_name(), "numpy": numpy.__file__, "places": places}))
"""


def check_installation(workshop, python, prefix, kernel, **variables):
    """Run the demo, and then its recording through a batch with reports, from what was installed alone."""
    definitions = len(list((workshop.source / "grc").glob("*.yml")))
    shutil.rmtree(workshop.source)
    found = json.loads(workshop.run(python, "-c", PROBE, **variables).splitlines()[-1])
    assert found["kernel"] == kernel
    assert found["numpy"] == np.__file__, "GNU Radio's NumPy was replaced"
    assert len(found["places"]) == 2 + definitions
    assert all(Path(place).is_relative_to(prefix) for place in found["places"])

    printed = workshop.run(prefix / "bin/sparsechan", "demo")
    assert float(re.search(r"is (\S+) dB lower", printed)[1]) > 3
    assert f"on the {kernel} kernel" in printed and (workshop.folder / "demo/demo.png").stat().st_size
    replay = re.search(r"sparsechan replay (.*)", printed)[1].split()
    workshop.run(prefix / "bin/sparsechan", "batch", *replay, "--duration", "20ms", "--out", "results", "--reports")
    assert len(list(workshop.folder.glob("results/*/report.html"))) == 1


def test_a_built_wheel_runs_the_demo(workshop):
    python = workshop.new_environment()
    workshop.pip(python, "wheel", "--no-deps", "-w", "dist", *CACHED_BUILD, workshop.source)
    workshop.pip(python, "install", *workshop.folder.glob("dist/*.whl"))
    check_installation(workshop, python, python.parents[1], "native")


def test_a_git_url_runs_the_demo(workshop):
    python = workshop.new_environment()
    workshop.pip(python, "install", *CACHED_BUILD, f"git+{workshop.source.as_uri()}")
    check_installation(workshop, python, python.parents[1], "native")


def test_cmake_names_the_missing_packages_and_its_install_runs_the_demo(workshop):
    python, prefix, build = workshop.new_environment(), workshop.folder / "prefix", workshop.source / "build"
    configure = ["cmake", "-S", workshop.source, "-B", build, "-GNinja", f"-DCMAKE_INSTALL_PREFIX={prefix}"]
    configure += [f"-DPython_EXECUTABLE={python}", *(f"-D{setting}" for setting in as_in_the_checkout())]
    if missing := re.search(r"packages:\s+(.*)", workshop.run(*configure)):
        workshop.pip(python, "install", *missing[1].split())
    assert "Warning" not in workshop.run(*configure)
    workshop.run("cmake", "--build", build)
    workshop.run("cmake", "--install", build)
    assert '"irregular-cg"]' in (prefix / "share/gnuradio/grc/blocks/sparsechan_receiver.block.yml").read_text()
    check_installation(workshop, python, prefix, "native", PYTHONPATH=next(prefix.glob("lib/*/*-packages")))


def test_without_a_compiler_the_demo_runs_on_numpy(workshop):
    python = workshop.new_environment()
    assert "for lack of g++" in workshop.pip(python, "install", "-v", workshop.source, **NO_COMPILER)
    check_installation(workshop, python, python.parents[1], "numpy")


def test_a_compiler_that_fails_on_the_kernel_leaves_the_numpy_path(workshop):
    python = workshop.new_environment()
    (workshop.source / "lib/a_new_feature.cpp").write_text("#error this compiler is too old")
    said = workshop.pip(python, "install", "-v", "--no-deps", workshop.source, CMAKE_BUILD_PARALLEL_LEVEL=1)
    assert "this compiler is too old" in said and "will run on NumPy" in said
    assert workshop.run(python, "-c", "from sparsechan.kernel import native; print(native)").strip() == "None"


def test_cmake_leaves_the_kernel_out_for_a_compiler_without_cxx17(workshop):
    compiler = workshop.folder / "old-c++"
    compiler.write_text('#!/bin/sh\nexec c++ "$@" -std=c++11\n')
    compiler.chmod(0o755)
    configure = ["cmake", "-S", workshop.source, "-B", "build", "-GNinja", f"-DPython_EXECUTABLE={sys.executable}"]
    assert "for lack of a C++17 compiler" in workshop.run(*configure, CXX=compiler)
    assert "no work to do" in workshop.run("cmake", "--build", "build")


def test_the_library_runs_without_gnu_radio_on_current_numpy(workshop):
    python = workshop.new_environment(gnuradio=False)
    workshop.pip(python, "install", workshop.source, "pytest", "pytest-timeout", "hypothesis", **NO_COMPILER)
    assert workshop.run(python, "-c", "import numpy; print(numpy.__version__)") >= "2"
    workshop.run(python, "-W", "error", Path(__file__).with_name("use_library.py"))
    tests = ["tests/waveform", "tests/recording", "--ignore=tests/recording/test_replay.py"]
    workshop.run(python, "-m", "pytest", "-q", *tests, "-k", "not memory and not any_", cwd=workshop.source)
    (line,) = workshop.run(python.with_name("sparsechan"), "demo", status=2).splitlines()
    assert "needs GNU Radio" in line


def test_the_kernel_passes_its_tests_under_the_sanitizers(workshop):
    """This build takes the current pybind11 and NumPy, as pip's do, so that it tries those as well."""
    python = workshop.new_environment(gnuradio=False)
    workshop.pip(python, "install", "scikit-build-core", "pybind11", "pytest", "pytest-timeout", "hypothesis")
    options = ["-Cbuild-dir=build", "-Ccmake.define.SPARSECHAN_KERNEL=ON", "-Ccmake.define.SPARSECHAN_SANITIZE=ON"]
    options.append("-Ccmake.define.CMAKE_UNITY_BUILD=ON")
    workshop.pip(python, "install", "--no-build-isolation", *options, workshop.source)
    (module,) = python.parents[1].glob("lib/*/site-packages/sparsechan/kernel/_native*.so")
    assert b"__asan_report" in module.read_bytes() and b"__ubsan_handle" in module.read_bytes()

    # Python is not built with ASan, so it is loaded first, and with it the C++ library whose `throw` it wraps.
    libraries = [workshop.run("c++", f"-print-file-name={name}").strip() for name in ("libasan.so", "libstdc++.so")]
    sanitized = {"LD_PRELOAD": " ".join(libraries), "ASAN_OPTIONS": "detect_leaks=0"}
    assert "native kernel" in workshop.run(python, Path(__file__).with_name("use_library.py"), **sanitized)
    workshop.run(python, "-m", "pytest", "-q", "--capture=sys", "tests/kernel", cwd=workshop.source, **sanitized)
