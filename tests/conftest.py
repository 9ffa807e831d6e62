import gc
import os
import sys
from pathlib import Path

# Tests run side by side, and BLAS threads would only compete with them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from hypothesis import HealthCheck, settings

from tests import player

# Opening a radio broadcasts on the network, so the drivers load only in isolated processes.
sys.modules.update(dict.fromkeys(player.DRIVER_MODULES))

settings.register_profile(
    "quick", max_examples=25, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture(scope="module", autouse=True)
def _collect_flowgraphs():
    """Each buffer is shared memory, of which the system allows only some thousand segments."""
    yield
    gc.collect()


@pytest.fixture(scope="session")
def shared():
    """The folder beside the checkout with other people's recordings, which are not part of the project."""
    folder = Path(os.environ.get("SPARSECHAN_SHARED", Path(__file__).parents[2] / "shared"))
    if not (folder / "data").is_dir():
        pytest.skip(f"the real recordings are not in {folder}/data; set SPARSECHAN_SHARED")
    return folder


@pytest.fixture(scope="session")
def drivers(tmp_path_factory):
    """The environment variables with which UHD and SoapySDR find the radio that plays files."""
    return player.build(tmp_path_factory.mktemp("drivers"))
