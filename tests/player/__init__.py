"""The real drivers on a radio that plays files (player.cpp).

Looking for a radio broadcasts on the network, so whatever loads a driver runs in a network namespace of its own.
"""

import functools
import os
import re
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

DRIVER_MODULES = ("uhd", "gnuradio.uhd", "SoapySDR", "gnuradio.soapy")
DRIVER_LOG = re.compile(r"(?:\x1b\[[\d;]*m)*\[(?:INFO|WARNING|ERROR)\] .*\n")
HERE = Path(__file__).parent
# The command starts only once it is clear that loopback is all there is.
GUARD = """
import os, socket, sys
if (names := [name for _, name in socket.if_nameindex()]) != ["lo"]:
    sys.exit(f"the namespace has the interfaces {names}")
os.execv(sys.argv[1], sys.argv[1:])
"""


def is_isolated():
    return [name for _, name in socket.if_nameindex()] == ["lo"]


@functools.cache
def isolation():
    """Return the words that go before a command to isolate it, or None; and why not."""
    if not shutil.which("unshare"):
        return None, "there is no unshare command"
    for flags in (["--net"], ["--map-root-user", "--net"]):
        words = ["unshare", *flags, sys.executable, "-S", "-c", GUARD]
        done = subprocess.run([*words, sys.executable, "-S", "-c", ""], capture_output=True, text=True)
        if done.returncode == 0:
            return words, ""
    return None, done.stderr.strip()


def build(folder):
    """Compile the module, and return the environment in which it is the only one that SoapySDR loads."""
    if not isolation()[0]:
        pytest.skip(f"real drivers run only in a network namespace, and none can be made here: {isolation()[1]}")
    prefix = Path(sys.base_prefix)
    places = [] if prefix == Path("/usr") else [f"-I{prefix / 'include'}", f"-L{prefix / 'lib'}"]
    compiler = [
        *filter(None, [shutil.which("ccache")]),
        "c++",
        "-std=c++17",
        "-O1",
        "-Wall",
        "-Wextra",
        "-fPIC",
        *places,
    ]
    subprocess.run([*compiler, "-c", HERE / "player.cpp", "-o", folder / "player.o"], check=True)
    subprocess.run([*compiler, "-shared", folder / "player.o", "-lSoapySDR", "-o", folder / "libplayer.so"], check=True)
    return {"SOAPY_SDR_ROOT": str(folder), "SOAPY_SDR_PLUGIN_PATH": str(folder)}


class Player:
    """One radio's folder. player.cpp describes the `options`; `faults` is {sample: (kind, size)}."""

    def __init__(self, folder, channels=2, faults=None, **options):
        self.folder, self.channels, self.options = Path(folder).absolute(), channels, options
        self.faults = faults or {}
        self.folder.mkdir(exist_ok=True)

    def play(self, samples, frequency=None):
        """Have `samples[channel, n]` loop at that frequency, or at any other."""
        name = "other" if frequency is None else round(frequency)
        np.asarray(samples, np.complex64).T.tofile(self.folder / f"{name}.cf32")

    def args(self, driver="uhd"):
        faults = "/".join(f"{at}:{kind}:{size}" for at, (kind, size) in self.faults.items())
        pairs = {"driver": "player", "folder": self.folder, "channels": self.channels, "faults": faults, **self.options}
        return "type=soapy," * (driver == "uhd") + ",".join(
            f"{key}={value}" for key, value in pairs.items() if value != ""
        )

    def setting(self, name):
        """Return each channel's latest value, as a number if it is one."""
        lines = (line.split() for line in (self.folder / "settings.txt").read_text().splitlines())
        latest = {int(channel): value for key, channel, value in lines if key == name}
        return [value if value[0].isalpha() else float(value) for _, value in sorted(latest.items())]

    def sent(self):
        """What was sent after any silence at the start, as [channel, n]."""
        values = np.fromfile(self.folder / "sent.cf32", np.complex64)
        return values[: len(values) // self.channels * self.channels].reshape(-1, self.channels).T


def start_command(words, drivers, **options):
    """Start `sparsechan` with those words, isolated. `drivers` is what `build` gave."""
    command = [*isolation()[0], sys.executable, "-X", "faulthandler", "-m", "sparsechan", *map(str, words)]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, env=os.environ | drivers, text=True, **pipes, **options)


def finish(process):
    """Return the exit status, and what it printed to each stream but the drivers' log, which may come at any time."""
    try:
        out, err = process.communicate(timeout=120)
    finally:
        process.kill()
    assert "Traceback" not in err and process.returncode >= 0, err
    return process.returncode, out, DRIVER_LOG.sub("", err)
