import os
import sys
from pathlib import Path

# Tests run side by side, and BLAS threads would only compete with them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# Opening a radio broadcasts on the network, so UHD cannot be imported until a test puts its stand-in in place.
sys.modules["uhd"] = sys.modules["gnuradio.uhd"] = None

import pytest  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402

settings.register_profile(
    "quick", max_examples=25, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def shared():
    """The folder beside the checkout with other people's recordings, which are not part of the project."""
    folder = Path(os.environ.get("SPARSECHAN_SHARED", Path(__file__).parents[2] / "shared"))
    if not (folder / "data").is_dir():
        pytest.skip(f"the real recordings are not in {folder}/data; set SPARSECHAN_SHARED")
    return folder
