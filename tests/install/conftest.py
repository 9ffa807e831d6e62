import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).parents[2]


class Workshop:
    """A folder outside the checkout, with a copy of the sources in a git repository of its own."""

    def __init__(self, folder):
        self.folder, self.source = folder, folder / "source"
        hidden = ("PYTHONPATH", "VIRTUAL_ENV", "SPARSECHAN_KERNEL", "GIT_", "PYTEST_")
        self.environment = {key: value for key, value in os.environ.items() if not key.startswith(hidden)}
        self.environment |= {"TMPDIR": str(folder), "SPARSECHAN_SHARED": str(CHECKOUT.parent / "shared")}
        self.environment["PIP_COMPILE"] = "0"  # Most of SciPy is never imported here.
        self.environment.setdefault("CMAKE_BUILD_PARALLEL_LEVEL", str(os.cpu_count()))
        self.environment.setdefault("CXX", "c++")  # CMake's choice; pip's builds would call it by another name.
        if shutil.which("ccache"):
            # Paths count from each build folder, so a build in SOURCE/build finds the objects that ./dev compiled.
            self.environment |= {"CMAKE_CXX_COMPILER_LAUNCHER": "ccache", "CCACHE_BASEDIR": str(folder)}
        for name in self.run("git", "ls-files", "-zco", "--exclude-standard", cwd=CHECKOUT).split("\0"):
            if (CHECKOUT / name).is_file():
                (self.source / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy(CHECKOUT / name, self.source / name)
        git = ["git", "-C", self.source, "-c", "user.name=test", "-c", "user.email=test@localhost"]
        for words in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "--no-verify", "-m", "Copy"]):
            self.run(*git, *words)

    def run(self, *words, cwd=None, status=0, **variables):
        """Return all that a command prints."""
        environment = self.environment | {key: str(value) for key, value in variables.items()}
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        done = subprocess.run(list(map(str, words)), cwd=cwd or self.folder, env=environment, text=True, **pipes)
        assert done.returncode == status, f"{words} exited with {done.returncode}:\n{done.stdout[-8000:]}"
        return done.stdout

    def new_environment(self, gnuradio=True):
        """Make a virtual environment, which sees GNU Radio and the system's NumPy or neither. Returns its Python."""
        self.run(sys.executable, "-m", "venv", "--without-pip", *["--system-site-packages"] * gnuradio, "environment")
        return self.folder / "environment/bin/python"

    def pip(self, python, *words, **variables):
        return self.run(sys.executable, "-m", "pip", "--python", python, *words, **variables)


@pytest.fixture
def workshop(tmp_path):
    yield Workshop(tmp_path)
    shutil.rmtree(tmp_path / "environment", ignore_errors=True)  # Hundreds of megabytes.
