"""Every example compiles with grcc and runs under Xvfb. Those for radios run on the real drivers; see tests/player."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from sparsechan import read_channels
from tests.companion.scenarios import scenarios_of
from tests.player import isolation

ROOT = Path(__file__).parents[2]
EXAMPLES = sorted((ROOT / "examples").rglob("*.grc"))
# Those of the first release must run unchanged. Where one is as it is today, once is enough.
TODAY = {path.read_bytes() for path in EXAMPLES}
RELEASED = [path for path in sorted(ROOT.glob("tests/released/examples/*.grc")) if path.read_bytes() not in TODAY]
EDITIONS = {"today": EXAMPLES, "released": RELEASED}
OWN_METHOD = Path(__file__).with_name("own_method.grc")
MINE = """
import numpy as np, sparsechan

def estimate(problem, gain=1):
    response = np.outer(gain * problem.observed.mean(axis=1), np.ones(len(problem.carriers)))
    return sparsechan.Estimate(response, np.zeros(response.shape), np.ones(len(response)), [], [], False)
"""
CASES = [
    (edition, path.stem, number)
    for edition, paths in EDITIONS.items()
    for path in paths
    for number in range(len(scenarios_of(path.stem)) if edition == "today" else 1)
]


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    """That of a new user, on a screen of our own."""
    assert shutil.which("Xvfb"), "these tests need Xvfb, which ./dev test installs"
    home = tmp_path_factory.mktemp("home")
    command = ["Xvfb", "-displayfd", "1", "-nolisten", "tcp", "-noreset", "-screen", "0", "1280x900x24"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as screen:
        try:
            kept = {name: value for name, value in os.environ.items() if not name.startswith(("GRC_", "XDG_", "QT_"))}
            yield kept | {
                "DISPLAY": f":{int(screen.stdout.readline())}", "HOME": str(home), "XDG_RUNTIME_DIR": str(home),
                "GRC_BLOCKS_PATH": str(ROOT / "grc"), "PYTHONPATH": str(ROOT),
            }  # fmt: skip
        finally:
            screen.terminate()


def succeed(command, environment, folder, before=()):
    done = subprocess.run(
        [*before, sys.executable, *map(str, command)], env=environment, cwd=folder, stdin=subprocess.DEVNULL,
        text=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, timeout=240,
    )  # fmt: skip
    assert done.returncode == 0 and "Traceback" not in done.stdout, done.stdout[-5000:]


@pytest.fixture(scope="module")
def compiled(environment, tmp_path_factory):
    folder = tmp_path_factory.mktemp("compiled")
    for edition, paths in EDITIONS.items():
        if paths := paths + [OWN_METHOD] * (edition == "today"):
            (folder / edition).mkdir()
            succeed([shutil.which("grcc"), "--output", folder / edition, *paths], environment, folder)
    return folder


@pytest.mark.parametrize(("edition", "name", "number"), CASES)
def test_example_runs_and_gives_the_right_output(compiled, environment, tmp_path, request, edition, name, number):
    drivers = request.getfixturevalue("drivers") if name.startswith(("usrp_", "soapy_")) else {}
    command = ["-m", "tests.companion.runner", compiled / edition / f"{name}.py", number]
    succeed(command, environment | drivers, tmp_path, isolation()[0] if drivers else ())


def test_a_flowgraph_runs_a_users_method_from_its_own_folder(compiled, environment, tmp_path):
    (tmp_path / "mine.py").write_text(MINE)
    succeed([compiled / "today/own_method.py"], environment, tmp_path)
    channels = read_channels(tmp_path / "channel.h5")
    assert channels.records == 3 * channels.waveform.symbols
    np.testing.assert_allclose(abs(channels.response), 3, rtol=0.02)
