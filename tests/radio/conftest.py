import sys

import pytest

from tests.player import Player
from tests.radio.recordings import RAMP_PERIOD, ramp
from tests.stand_in import require_stand_in, uhd_api


@pytest.fixture
def player(tmp_path):
    """A radio for the real drivers, which plays a ramp on four channels."""
    radio = Player(tmp_path / "radio", channels=4)
    radio.play(ramp(range(4), 0, RAMP_PERIOD))
    return radio


@pytest.fixture
def bench(monkeypatch):
    """A B210 on the stand-in's bench. The test stops if the real UHD could be reached."""
    monkeypatch.setitem(sys.modules, "uhd", uhd_api)
    monkeypatch.setattr(uhd_api, "bench", uhd_api.Bench())
    require_stand_in()
    from sparsechan.radio import usrp

    assert usrp.uhd is uhd_api
    monkeypatch.setattr(usrp, "TUNE_DELAY_S", 0.001)
    monkeypatch.setattr(usrp, "LOCK_TIMEOUT_S", 0.05)
    return uhd_api.bench
