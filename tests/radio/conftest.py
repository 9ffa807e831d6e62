import sys

import pytest

from tests.stand_in import bench as workshop
from tests.stand_in import require_stand_in, uhd_api


@pytest.fixture(autouse=True)
def bench(monkeypatch):
    """A B210 on the bench. Every test here gets the stand-in, and stops if the real UHD could be reached."""
    monkeypatch.setitem(sys.modules, "uhd", uhd_api)
    monkeypatch.setitem(sys.modules, "gnuradio.uhd", None)
    monkeypatch.setattr(workshop, "current", workshop.Bench())
    require_stand_in()
    from sparsechan.radio import device, stream

    assert device.uhd is stream.uhd is uhd_api
    monkeypatch.setattr(device, "TUNE_DELAY_S", 0.001)
    monkeypatch.setattr(device, "LOCK_TIMEOUT_S", 0.05)
    return workshop.current
