"""`sparsechan doctor`: check the installation, and say how to mend it. It never opens or searches for a radio."""

import argparse
import ast
import os
import subprocess
import sys
from collections.abc import Iterator
from typing import NamedTuple

from sparsechan import __version__, kernel_name
from sparsechan.cli import DONE
from sparsechan.radio import installation

CANNOT_RUN = 1
IMPORT_TIMEOUT_S = 60
OLDEST_GNU_RADIO = (3, 10)
SYSTEM_PYTHON = "make the virtual environment with '/usr/bin/python3 -m venv --system-site-packages'"
UHD_IMAGES = f"import uhd, {installation.__name__} as i; uhd.usrp.MultiUSRP; print(i.missing_images())"
SOAPY_MODULES = "import SoapySDR, pathlib; print('modules:', *(pathlib.Path(m).stem for m in SoapySDR.listModules()))"


class Finding(NamedTuple):
    """One check. It passed if there is no `remedy`; the receiver runs without a part that is not `needed`."""

    part: str
    state: str
    remedy: str = ""
    needed: bool = False


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "The exit status is 1 if the receiver cannot run. Missing optional parts are warnings."


def run(arguments: argparse.Namespace) -> int:
    print(f"gr-sparsechan {__version__} on {sys.executable}")
    status = DONE
    for finding in _findings():
        verdict = "ok" if not finding.remedy else "FAILED" if finding.needed else "warning"
        print(f"{verdict:<8}{finding.part:<13}{finding.state}")
        if finding.remedy:
            print(f"{'':<21}To mend: {finding.remedy}")
        if verdict == "FAILED":
            status = CANNOT_RUN
    return status


def _findings() -> Iterator[Finding]:
    gnu_radio = _gnu_radio()
    yield gnu_radio
    yield _kernel()
    yield from _uhd()
    yield _soapy()
    if gnu_radio.remedy:
        return
    for part, module, use in (("gr-uhd", "uhd", "the USRP examples"), ("gr-soapy", "soapy", "the SoapySDR example")):
        remedy = _install(f"a GNU Radio built with {part}", f"gnuradio-{module}")
        yield _importable(part, f"import gnuradio.{module}", f"imports, for {use}", remedy)
    yield _importable(
        "Qt sink", "import PyQt5.QtWidgets, pyqtgraph", "PyQt5 and pyqtgraph import",
        _install("python3-pyqt5 and python3-pyqtgraph", "pyqt=5 pyqtgraph"),
    )  # fmt: skip
    yield from _companion()


def _install(debian: str, conda: str) -> str:
    """How to get packages, by their names in the place that this Python came from."""
    return f"run 'conda install -c conda-forge {conda}'" if installation.in_conda() else f"install {debian}"


def _try(code: str) -> tuple[bool, str]:
    """Run `code` apart, since a broken import can crash, and `uhd` and `gnuradio.uhd` may refuse to share a process."""
    try:
        done = subprocess.run(
            [sys.executable, "-c", code], capture_output=True, text=True, errors="replace", timeout=IMPORT_TIMEOUT_S,
            cwd=os.path.dirname(sys.executable),  # Python would import from the user's folder first.
        )  # fmt: skip
    except subprocess.TimeoutExpired:
        return False, f"the import took over {IMPORT_TIMEOUT_S} s"
    said = (done.stderr if done.returncode else done.stdout).strip().splitlines()
    return not done.returncode, said[-1] if said else f"Python ended with status {done.returncode}"


def _importable(part: str, code: str, state: str, remedy: str) -> Finding:
    worked, said = _try(code)
    return Finding(part, state) if worked else Finding(part, said, remedy)


def _gnu_radio() -> Finding:
    worked, said = _try("from gnuradio import gr; print(gr.version(), gr.major_version(), gr.api_version())")
    if not worked:
        remedy = _install(f"gnuradio, {SYSTEM_PYTHON}, and keep the system's NumPy", "gnuradio-core")
        return Finding("GNU Radio", said, remedy, True)
    version, major, api = said.rsplit(maxsplit=2)
    if (int(major), int(api)) < OLDEST_GNU_RADIO:
        return Finding("GNU Radio", version, _install("GNU Radio 3.10", "gnuradio-core=3.10"), True)
    worked, said = _try("from gnuradio.sparsechan import receiver")
    if not worked:
        return Finding("GNU Radio", f"{version}, but {said}", "install gr-sparsechan again with this Python", True)
    return Finding("GNU Radio", version)


def _kernel() -> Finding:
    if kernel_name() == "native":
        return Finding("Kernel", "native")
    if os.environ.get("SPARSECHAN_KERNEL", "").lower() == "numpy":
        return Finding("Kernel", "numpy, which is slower, because SPARSECHAN_KERNEL says so", "unset SPARSECHAN_KERNEL")
    tools = _install("g++, python3-dev, pybind11-dev, libfftw3-dev and libeigen3-dev", "cxx-compiler eigen fftw")
    state = f"numpy, which is slower: {_try('import sparsechan.kernel._native')[1]}"
    return Finding("Kernel", state, f"{tools}, then install gr-sparsechan again")


def _uhd() -> Iterator[Finding]:
    worked, said = _try(UHD_IMAGES)
    if not worked:
        yield Finding("UHD", said, _install(f"python3-uhd, and {SYSTEM_PYTHON}", "uhd"))
        return
    yield Finding("UHD", "its Python module imports, for record and live")
    if tool := installation.downloader():
        yield Finding("UHD tools", os.path.dirname(tool))
    else:
        yield Finding("UHD tools", "uhd_images_downloader is not on the path", _install("uhd-host", "uhd"))
    if missing := ast.literal_eval(said):
        state = f"a B2x0 is not found without {', '.join(missing)}"
        yield Finding("USRP images", state, installation.images_cure())
    else:
        yield Finding("USRP images", "UHD finds those of the B200 and B210")
    if rule := installation.udev_rule():
        yield Finding("USB access", str(rule))
    elif sys.platform == "linux":
        yield Finding("USB access", "without UHD's udev rule only root finds a USB USRP", installation.udev_cure())


def _soapy() -> Finding:
    worked, said = _try(SOAPY_MODULES)
    if not worked:
        return Finding("SoapySDR", f"{said}; only --driver soapy needs it", _install("python3-soapysdr", "soapysdr"))
    if said == "modules:":
        module = _install("your radio's module, such as soapysdr-module-rtlsdr", "soapysdr-module-rtlsdr")
        return Finding("SoapySDR", "it has no radio's module; only --driver soapy needs one", module)
    return Finding("SoapySDR", said)


def _companion() -> Iterator[Finding]:
    try:
        from sparsechan.blocks import palette
    except ImportError as error:
        yield Finding("Companion", str(error), _install("a GNU Radio built with Companion", "gnuradio-grc"))
        return
    ours, loaded = palette.definitions(), palette.loaded_definitions()
    other = [loaded[own.name] for own in ours if own.name in loaded and not palette.is_copy(loaded[own.name], own)]
    if other:
        state = f"{other[0]} is not this version's definition"
        yield Finding("Block path", state, "run 'sparsechan install-blocks'; if this stays, move that file away")
    elif len(loaded) < len(ours):
        state = f"Companion finds {len(loaded)} of the {len(ours)} definitions"
        yield Finding("Block path", state, "run 'sparsechan install-blocks'")
    else:
        yield Finding("Block path", str(loaded[ours[0].name].parent))
    worked, said = _try("import gi; gi.require_version('Gtk', '3.0')")
    if not worked:
        yield Finding("Companion", f"its window cannot open: {said}", _install("gir1.2-gtk-3.0", "gnuradio-grc"))
    elif command := palette.companion_command():
        yield Finding("Companion", f"start it with: {command}")
    else:
        remedy = "activate the conda environment" if installation.in_conda() else "install it, or add it to PATH"
        yield Finding("Companion", "gnuradio-companion is not on the path", remedy)
