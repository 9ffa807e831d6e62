"""GNU Radio Companion's palette: where it looks for block definitions, and how ours get there."""

import hashlib
import inspect
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from gnuradio.grc.core.Config import Config

from gnuradio import gr
from sparsechan.estimation.methods.lookup import method_names

MANIFEST = "installed.json"  # What we wrote, so that an upgrade can tell our files from the user's.
MANIFEST_VERSION = 1
IMPORT_TIMEOUT_S = 60
METHOD_MENU = b"[auto]  # Installing adds the other methods."


def definitions() -> list[Path]:
    """Our YAML files: inside the package once it is installed, or else in the checkout."""
    package = Path(__file__).parents[1]
    for folder in (package / "grc", package.parents[1] / "grc"):
        if files := sorted(folder.glob("*sparsechan*.yml")):
            return files
    raise ValueError(f"the block definitions are missing from {package / 'grc'}; install gr-sparsechan again")


def installed_text(definition: Path) -> bytes:
    """A definition with its menu of methods filled in, those of other installed packages included."""
    return definition.read_bytes().replace(METHOD_MENU, json.dumps(method_names()).encode())


def is_copy(path: Path, definition: Path) -> bool:
    """Whether it is that definition, with whichever methods its menu was given."""
    pattern = re.escape(definition.read_bytes()).replace(re.escape(METHOD_MENU), rb"\[.*")
    return re.fullmatch(pattern, path.read_bytes()) is not None


def user_folder() -> Path:
    """A folder of our own inside the one that this version of Companion reads for each user."""
    return Path(Config.hier_block_lib_dir) / "sparsechan"


def config_arguments() -> dict[str, object]:
    """What Companion's Config and Platform take. Later releases require the prefix, and earlier ones refuse it."""
    known = {"version": gr.version(), "prefs": gr.prefs(), "install_prefix": gr.prefix()}
    return {name: value for name, value in known.items() if name in inspect.signature(Config).parameters}


def loaded_definitions() -> dict[str, Path]:
    """The file that Companion would use for each of our file names. Later folders of its path win."""
    folders = Config(**config_arguments()).block_paths
    found = (Path(parent, name) for folder in folders for parent, _, names in os.walk(folder) for name in names)
    ours = {path.name for path in definitions()}
    return {path.name: path for path in found if path.name in ours and path.is_file()}


def install(folder: Path) -> list[Path]:
    """Bring `folder` up to date with our definitions. Return the user's own files that stood in the way, untouched."""
    folder.mkdir(parents=True, exist_ok=True)
    written = _read_manifest(folder / MANIFEST)
    wanted = {path.name: installed_text(path) for path in definitions()}
    for path in folder.iterdir():
        if path.name in written and not path.is_symlink() and _holds(path, written[path.name]):
            path.unlink()
    digests = {name: hashlib.sha256(text).hexdigest() for name, text in wanted.items()}
    (folder / MANIFEST).write_text(json.dumps({"version": MANIFEST_VERSION, "sha256": digests}, indent=1))
    kept = []
    for name, text in wanted.items():
        if not os.path.lexists(folder / name):
            (folder / name).write_bytes(text)
        elif not _holds(folder / name, digests[name]):
            kept.append(folder / name)
    return kept


def companion_command() -> str | None:
    """The command that starts a Companion which can import our blocks, or None if there is no Companion."""
    program = shutil.which("gnuradio-companion")
    if program is None:
        return None
    with open(program, "rb") as script:
        line = os.fsdecode(script.readline(4096))
    if not (line.startswith("#!") and "python" in line):
        return "gnuradio-companion"  # A wrapper, which chooses its own Python.
    # Companion names the system's Python, which does not see into a virtual environment.
    probe = [*line[2:].split(), "-c", "from gnuradio.sparsechan import load_waveform"]
    try:
        subprocess.run(probe, check=True, capture_output=True, timeout=IMPORT_TIMEOUT_S, cwd=Path(program).parent)
    except (OSError, subprocess.SubprocessError):
        return shlex.join([sys.executable, program])
    return "gnuradio-companion"


def _holds(path: Path, digest: str) -> bool:
    return path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == digest


def _read_manifest(path: Path) -> dict[str, str]:
    if not os.path.lexists(path):
        return {}
    try:
        manifest = json.loads(path.read_bytes())
        if manifest["version"] == MANIFEST_VERSION and not path.is_symlink():
            return dict(manifest["sha256"])
    except (FileNotFoundError, ValueError, TypeError, KeyError):
        pass
    raise ValueError(f"{path} is not a list of installed blocks that this version wrote; move it away")
