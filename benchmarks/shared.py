"""Where other people's recordings lie. They are not part of the project."""

import os
from pathlib import Path

SHARED = Path(os.environ.get("SPARSECHAN_SHARED", Path(__file__).parents[2] / "shared"))
